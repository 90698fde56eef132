//! Norms, embeddings and products.

use half::{bf16, f16};

use super::trial::invariant;
use super::*;
use crate::{Activation, Dtype, Element, Mixture, Norm, Product, Routing, View, Weights};

const ELEMENTS: [Element; 3] = [Element::F32, Element::F16, Element::Bf16];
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
    let mut bytes = Vec::new();
    let mut push = |encoded: &[u8], value: f64| {
        bytes.extend(encoded);
        value
    };
    let values = values.iter().map(|&value| match element {
        Element::F32 => push(&value.to_le_bytes(), value.into()),
        Element::F16 => push(&f16::from_f32(value).to_le_bytes(), f16::from_f32(value).to_f64()),
        Element::Bf16 => push(&bf16::from_f32(value).to_le_bytes(), bf16::from_f32(value).to_f64()),
    });
    let values = values.collect();
    (bytes, values)
}

pub(super) fn plain<'a>(parts: &'a [View<'a>], dtype: Dtype) -> Weights<'a> {
    Weights { parts, bias: None, gated: false, dtype, quantization: None, emphasis: &[] }
}

pub(super) fn view(values: &[f32], width: usize) -> View<'_> {
    let (bytes, shape) = (bytemuck::cast_slice(values), [values.len() / width, width]);
    View { bytes, element: Element::F32, shape, strides: [width, 1] }
}

/// Rows, inputs and outputs. A GPU cuts a product by whether each is small or large.
pub(super) fn product_shape(trial: &mut Trial) -> [usize; 3] {
    let small = [(1, 30), (2, 140), (1, 100)];
    let shapes = [
        small,
        [(33, 80), (260, 330), (1, 60)],
        [(1, 20), (520, 600), (1, 30)],
        [(65, 80), (260, 300), (130, 150)],
    ];
    trial.in_turn(&shapes).map(|(least, most)| trial.size(least..most))
}

/// A linear map, on a device and in f64.
struct Map<B: Backend> {
    matrix: B::Matrix,
    /// A row of weights, and a bias.
    rows: Vec<(Vec<f64>, f64)>,
    dtype: Dtype,
    gated: bool,
}

impl<B: Backend> Map<B> {
    fn new(
        backend: &mut B,
        trial: &mut Trial,
        [inputs, outputs]: [usize; 2],
        dtype: Dtype,
        gated: bool,
    ) -> Outcome<Self> {
        let (stacked, element, [transposed]) =
            (outputs << u8::from(gated), trial.pick(&ELEMENTS), trial.flags());
        let scaled: Vec<_> =
            trial.values(stacked * inputs).iter().map(|w| w / (inputs as f32).sqrt()).collect();
        let ((bytes, values), bias) = (encode(element, &scaled), trial.values(stacked));
        let strides = if transposed { [1, stacked] } else { [inputs, 1] };
        let parts = [View { bytes: &bytes, element, shape: [stacked, inputs], strides }];
        let matrix = backend.pack(Weights { bias: Some(&bias), gated, ..plain(&parts, dtype) })?;
        let row =
            |o: usize| Vec::from_iter((0..inputs).map(|i| values[o * strides[0] + i * strides[1]]));
        let rows = (0..stacked).map(|o| (round(dtype, &row(o)), bias[o].into())).collect();
        Ok(Self { matrix, rows, dtype, gated })
    }

    fn apply(&self, x: &[f64], addend: &[f32], activation: Activation) -> Vec<f64> {
        let (x, outputs) = (round(self.dtype, x), self.rows.len() >> u8::from(self.gated));
        let linear = |o: usize| {
            dot(&x, &self.rows[o].0) + self.rows[o].1 + addend.get(o).map_or(0.0, |&a| f64::from(a))
        };
        let output = |o| {
            activate(activation, linear(o)) * if self.gated { linear(outputs + o) } else { 1.0 }
        };
        (0..outputs).map(output).collect()
    }
}

pub(super) fn products<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let (dtype, [rows, inputs, outputs]) = (trial.dtype(), product_shape(trial));
    let ([gated, normed, accumulate], activation) = (trial.flags(), trial.pick(&ACTIVATIONS));
    let map = Map::new(backend, trial, [inputs, outputs], dtype, gated)?;
    let stacked = map.rows.len();
    let [x, gain, addend, old] =
        [rows * inputs, inputs, rows * stacked, rows * outputs].map(|len| trial.values(len));

    let mut want = Vec::new();
    for (x, addend) in x.chunks(inputs).map(widen).zip(addend.chunks(stacked)) {
        want.extend(map.apply(
            &if normed { norm(&x, &gain, false, 1e-5) } else { x },
            addend,
            activation,
        ));
    }
    if accumulate {
        want.iter_mut().zip(&old).for_each(|(want, &old)| *want += f64::from(old));
    }

    let mut run = |first: usize| {
        let [x, addend, mut out] = [(&x, inputs), (&addend, stacked), (&old, outputs)]
            .map(|(values, width)| upload(backend, &values[first * width..], width));
        let gain = upload(backend, &gain, inputs);
        let norm =
            normed.then_some(Norm { gain: Some(&gain), bias: None, centred: false, eps: 1e-5 });
        backend.matmul(
            &x,
            &map.matrix,
            Product { norm, addend: Some(&addend), activation, accumulate },
            &mut out,
        );
        backend.download(&out)
    };
    let got = run(0)?;
    // A normalised input may round to the neighbouring bf16.
    trial.close(&got, &want, if normed && dtype == Dtype::Bf16 { 1e-2 } else { 2e-5 })?;
    invariant(&got[(rows - 1) * outputs..], &run(rows - 1)?)
}

pub(super) fn mixtures<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let (dtype, (most, members, longest)) =
        (trial.dtype(), trial.in_turn(&[(12, 7, 40), (100, 3, 40), (12, 3, 300), (40, 40, 9)]));
    let [rows, count, inputs] = [most, members, longest].map(|most| trial.size(most * 3 / 4..most));
    let [inner, outputs, active, column] =
        [30, 40, count.min(3) + 1, 4].map(|most| trial.size(1..most));
    let ([gated, routed], activation, width) =
        (trial.flags(), Activation::Silu, column + outputs + 1);
    let mut maps = Vec::new();
    for _ in 0..count {
        let first = Map::new(backend, trial, [inputs, inner], dtype, gated)?;
        maps.push([first, Map::new(backend, trial, [inner, outputs], dtype, false)?]);
    }
    let [x, gain, old] = [rows * inputs, inputs, rows * width].map(|len| trial.values(len));
    // Whole numbers, for ties.
    let scores: Vec<_> =
        trial.values(rows * count).iter().map(|score| score.round() + 0.0).collect();
    let given: Vec<_> = (0..rows).map(|_| trial.size(0..count) as u32).collect();

    let mut want = widen(&old);
    for (row, sums) in want.chunks_mut(width).enumerate() {
        let scores = widen(&scores[row * count..][..count]);
        let best = &ranked(&scores)[..active];
        let weights = softmax(&Vec::from_iter(best.iter().map(|&member| scores[member])));
        let choices = if routed {
            best.iter().copied().zip(weights).collect()
        } else {
            vec![(given[row] as usize, 0.5)]
        };
        for (member, weight) in choices {
            let ([first, second], x) =
                (&maps[member], norm(&widen(&x[row * inputs..][..inputs]), &gain, false, 1e-5));
            let term = second.apply(&first.apply(&x, &[], activation), &[], Activation::Identity);
            sums[column..].iter_mut().zip(term).for_each(|(sum, term)| *sum += weight * term);
        }
    }

    let members: Vec<_> =
        maps.iter().map(|[first, second]| [&first.matrix, &second.matrix]).collect();
    let mut run = |first: usize| {
        let [x, scores, mut out] = [(&x, inputs), (&scores, count), (&old, width)]
            .map(|(values, width)| upload(backend, &values[first * width..], width));
        let gain = upload(backend, &gain, inputs);
        let norm = Some(Norm { gain: Some(&gain), bias: None, centred: false, eps: 1e-5 });
        let routing = match routed {
            true => Routing::Best { scores: &scores, active },
            false => Routing::Given { members: &given[first..], weight: 0.5 },
        };
        backend.mix(&x, Mixture { members: &members, routing, norm, activation, column }, &mut out);
        backend.download(&out)
    };
    let got = run(0)?;
    // So may a value between the two maps, which can be as large as 16.
    trial.close(&got, &want, if dtype == Dtype::Bf16 { 3e-2 } else { 2e-5 })?;
    invariant(&got[(rows - 1) * width..], &run(rows - 1)?)
}

pub(super) fn embeddings<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let (dtype, element, len) = (trial.dtype(), trial.pick(&ELEMENTS), trial.size(2..70));
    let width = trial.in_turn(&[1, 1, 1, 1000]) + trial.size(0..70);
    let (bytes, table) = encode(element, &trial.values(len * width));
    // Two parts, as stacked projections are.
    let parts = [(0, 1), (1, len - 1)].map(|(first, len)| View {
        bytes: &bytes[first * width * element.size()..],
        element,
        shape: [len, width],
        strides: [width, 1],
    });
    let (matrix, mut out) = (backend.pack(plain(&parts, dtype))?, B::Rows::default());
    backend.embed(&matrix, &Vec::from_iter(0..len as u32), 2.0, &mut out);
    let want: Vec<_> = round(dtype, &table).iter().map(|value| 2.0 * value).collect();
    trial.close(&backend.download(&out)?, &want, 0.0)
}

pub(super) fn norms<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let [centred, accumulate] = [(); 2].map(|()| trial.in_turn(&[false, true]));
    let width = trial.in_turn(&[3, 1000]) + trial.size(0..200);
    let [x, gain, bias, old] = [(); 4].map(|()| trial.values(width));
    let mut want = norm(&widen(&x), &gain, centred, 1e-3);
    for (i, want) in want.iter_mut().enumerate() {
        *want += f64::from(bias[i]) + if accumulate { f64::from(old[i]) } else { 0.0 };
    }
    let [x, gain, bias, mut out] =
        [&x, &gain, &bias, &old].map(|values| upload(backend, values, width));
    backend.norm(
        &x,
        Norm { gain: Some(&gain), bias: Some(&bias), centred, eps: 1e-3 },
        accumulate,
        &mut out,
    );
    trial.close(&backend.download(&out)?, &want, 2e-6)
}

/// From one extreme to the other.
pub(super) fn activations<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let x: Vec<f32> =
        (-400..400).map(|i| i as f32 / 40.0).chain([-1e4, -90.0, 90.0, 1e4]).collect();
    let matrix = backend.pack(plain(&[view(&x, 1)], Dtype::F32))?;
    let (one, mut out) = (upload(backend, &[1.0], 1), B::Rows::default());
    ACTIVATIONS.into_iter().try_for_each(|activation| {
        backend.matmul(&one, &matrix, Product { activation, ..Product::default() }, &mut out);
        let want: Vec<_> = x.iter().map(|&x| activate(activation, x.into())).collect();
        trial.close(&backend.download(&out)?, &want, 1e-6)
    })
}
