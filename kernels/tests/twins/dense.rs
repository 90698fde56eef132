use gyre_kernels::{Activation, Element, Norm, Product, View, Weights};
use half::{bf16, f16};

use super::*;

const ACTIVATIONS: [Activation; 6] = {
    use Activation::*;
    [Identity, Relu, Sigmoid, Silu, Gelu, GeluTanh]
};

fn activate(activation: Activation, x: f64) -> f64 {
    let root = (2.0 / std::f64::consts::PI).sqrt();
    match activation {
        Activation::Identity => x,
        Activation::Relu => x.max(0.0),
        Activation::Sigmoid => 1.0 / (1.0 + (-x).exp()),
        Activation::Silu => x / (1.0 + (-x).exp()),
        Activation::GeluTanh => x / 2.0 * (1.0 + (root * (x + 0.044715 * x.powi(3))).tanh()),
        Activation::Gelu => {
            // The normal distribution by its Taylor series.
            let z = x.clamp(-8.0, 8.0);
            let terms =
                std::iter::successors(Some((z, 3.0)), |(t, n)| Some((t * z * z / n, n + 2.0)));
            x * (0.5
                + root / 2.0 * (-z * z / 2.0).exp() * terms.take(150).map(|t| t.0).sum::<f64>())
        }
    }
}

/// The bytes of `values` as `element`, and the values that those bytes stand for.
fn encode(element: Element, values: &[f32]) -> (Vec<u8>, Vec<f64>) {
    let encode = |&value: &f32| match element {
        Element::F32 => (value.to_le_bytes().to_vec(), f64::from(value)),
        Element::F16 => {
            (f16::from_f32(value).to_le_bytes().to_vec(), f16::from_f32(value).to_f64())
        }
        Element::Bf16 => {
            (bf16::from_f32(value).to_le_bytes().to_vec(), bf16::from_f32(value).to_f64())
        }
    };
    let (bytes, values): (Vec<_>, _) = values.iter().map(encode).unzip();
    (bytes.concat(), values)
}

fn elements() -> impl Strategy<Value = Element> {
    prop_oneof![Just(Element::F32), Just(Element::F16), Just(Element::Bf16)]
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn products_match_their_twin_and_ignore_the_batch(
        (rows, inputs, outputs) in (1..30usize, 2..140usize, 1..100usize),
        (element, dtype) in (elements(), dtypes()),
        [gated, transposed, normed, accumulate]: [bool; 4],
        activation in prop::sample::select(&ACTIVATIONS[..]),
        seed in 0..1000u64,
    ) {
        let stacked = if gated { 2 * outputs } else { outputs };
        let scaled: Vec<_> = random(seed, stacked * inputs).iter().map(|w| w / (inputs as f32).sqrt()).collect();
        let (bytes, w) = encode(element, &scaled);
        let strides = if transposed { [1, stacked] } else { [inputs, 1] };
        let [x, gain, bias, addend, old] = [(1, rows * inputs), (2, inputs), (3, stacked), (4, rows * stacked), (5, rows * outputs)]
            .map(|(label, len)| random(seed + label, len));

        let mut want = Vec::new();
        for row in 0..rows {
            let mut input = widen(&x[row * inputs..][..inputs]);
            if normed {
                input = norm(&input, &gain, false, 1e-5);
            }
            let linear = |o: usize| {
                let terms = (0..inputs).map(|i| round(dtype, input[i]) * round(dtype, w[o * strides[0] + i * strides[1]]));
                terms.sum::<f64>() + f64::from(bias[o]) + f64::from(addend[row * stacked + o])
            };
            want.extend((0..outputs).map(|o| {
                let gate = activate(activation, linear(o));
                let old = if accumulate { old[row * outputs + o].into() } else { 0.0 };
                old + if gated { gate * linear(outputs + o) } else { gate }
            }));
        }

        let run = |cpu: &mut Cpu, first: usize, len: usize| {
            let parts = [View { bytes: &bytes, element, shape: [stacked, inputs], strides }];
            let matrix = cpu.pack(Weights { parts: &parts, bias: Some(&bias), gated, dtype, quantization: None, emphasis: &[] }).unwrap();
            let [x, addend, mut out] = [(&x, inputs), (&addend, stacked), (&old, outputs)]
                .map(|(values, width)| upload(cpu, &values[first * width..][..len * width], width));
            let gain = upload(cpu, &gain, inputs);
            let norm = normed.then_some(Norm { gain: Some(&gain), bias: None, centred: false, eps: 1e-5 });
            cpu.matmul(&x, &matrix, Product { norm, addend: Some(&addend), activation, accumulate }, &mut out);
            cpu.download(&out).unwrap()
        };
        for (mut cpu, mut alone) in cpus(3).zip(cpus(1)) {
            let got = run(&mut cpu, 0, rows);
            // A normalised input may round to the neighbouring bf16.
            assert_close(&got, &want, if normed && dtype == Dtype::Bf16 { 1e-2 } else { 2e-5 });
            prop_assert_eq!(&got[(rows - 1) * outputs..], run(&mut alone, rows - 1, 1));
        }
    }

    #[test]
    fn embeddings_are_the_rows_that_were_packed(element in elements(), (len, width) in (2..70usize, 1..70usize)) {
        let (bytes, table) = encode(element, &random(0, len * width));
        // Two parts, as stacked projections are.
        let part = |first: usize, len| View { bytes: &bytes[first * width * element.size()..], element, shape: [len, width], strides: [width, 1] };
        let mut cpu = Cpu::new(1, None).unwrap();
        let parts = [part(0, 1), part(1, len - 1)];
        let matrix = cpu.pack(Weights { parts: &parts, bias: None, gated: false, dtype: Dtype::F32, quantization: None, emphasis: &[] }).unwrap();
        let mut out = Rows::default();
        cpu.embed(&matrix, &(0..len as u32).collect::<Vec<_>>(), 2.0, &mut out);
        assert_close(&cpu.download(&out).unwrap(), &table.iter().map(|v| 2.0 * v).collect::<Vec<_>>(), 0.0);
    }

    #[test]
    fn norms_match_their_twin(width in 3..200usize, [centred, accumulate]: [bool; 2]) {
        let [x, gain, bias, old] = [0, 1, 2, 3].map(|seed| random(seed, width));
        let mut want = norm(&widen(&x), &gain, centred, 1e-3);
        for (i, want) in want.iter_mut().enumerate() {
            *want += f64::from(bias[i] + if accumulate { old[i] } else { 0.0 });
        }
        for mut cpu in cpus(1) {
            let [x, gain, bias, mut out] = [&x, &gain, &bias, &old].map(|values| upload(&mut cpu, values, width));
            cpu.norm(&x, Norm { gain: Some(&gain), bias: Some(&bias), centred, eps: 1e-3 }, accumulate, &mut out);
            assert_close(&cpu.download(&out).unwrap(), &want, 2e-6);
        }
    }
}

#[test]
fn activations_hold_from_one_extreme_to_the_other() {
    let x: Vec<f32> =
        (-400..400).map(|i| i as f32 / 40.0).chain([-1e4, -90.0, 90.0, 1e4]).collect();
    for mut cpu in cpus(1) {
        let parts = [View {
            bytes: &1f32.to_le_bytes(),
            element: Element::F32,
            shape: [1, 1],
            strides: [1, 1],
        }];
        let one = cpu
            .pack(Weights {
                parts: &parts,
                bias: None,
                gated: false,
                dtype: Dtype::F32,
                quantization: None,
                emphasis: &[],
            })
            .unwrap();
        for activation in ACTIVATIONS {
            let (input, mut out) = (upload(&mut cpu, &x, 1), Rows::default());
            cpu.matmul(&input, &one, Product { activation, ..Product::default() }, &mut out);
            let want: Vec<_> = x.iter().map(|&x| activate(activation, x.into())).collect();
            assert_close(&cpu.download(&out).unwrap(), &want, 1e-6);
        }
    }
}

#[test]
fn gains_are_exponential() {
    let mut cpu = Cpu::new(2, None).unwrap();
    let gains: Vec<_> = (-60..15).map(|step| step as f32 / 7.0).collect();
    let x: Vec<_> = (0..75).map(|step| (step as f32).sin()).collect();
    let (log_gain, mut out) = (upload(&mut cpu, &gains, 25), upload(&mut cpu, &x, 25));
    cpu.amplify(&log_gain, &mut out);
    let want: Vec<_> =
        x.iter().zip(&gains).map(|(&x, &gain)| f64::from(x) * f64::from(gain).exp()).collect();
    assert_close(&cpu.download(&out).unwrap(), &want, 1e-6);
}

#[test]
fn rows_move_and_mix_as_asked() {
    let mut cpu = Cpu::new(1, None).unwrap();
    let (x, mut out) = (upload(&mut cpu, &[3.0, 4.0, 0.0, 1.0], 2), Rows::default());
    cpu.zeros(1, 3, &mut out);
    cpu.scatter_add(&x, &[(0, 2.0), (0, -1.0)], 1, &mut out);
    assert_eq!(cpu.download(&out).unwrap(), [0.0, 6.0, 7.0]);

    cpu.gather(&x, &[1, 0], &mut out);
    let change = cpu.compare(&x, &out).unwrap()[0];
    assert_eq!((change.distance, change.before, change.after), (18f32.sqrt(), 5.0, 1.0));

    let keep = upload(&mut cpu, &[0.0, 1.0, 0.5, 0.25], 2);
    cpu.blend(&x, &keep, &mut out);
    cpu.add(&x, &mut out);
    cpu.grow(4, 2, &mut out);
    cpu.scatter(&x, &[3, 2], &mut out);
    assert_eq!(cpu.download(&out).unwrap(), [6.0, 5.0, 1.5, 2.75, 0.0, 1.0, 3.0, 4.0]);
}
