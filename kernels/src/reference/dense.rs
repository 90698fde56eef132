//! Checks of norms, embeddings and matmuls.

use half::{bf16, f16};

use super::case::check_batch_invariance;
use super::*;
use crate::{
    Activation, Dtype, ElementType, LinearWeights, MatmulFusion, MatrixSource, MatrixView,
    MoeParams, NormParams, Routing,
};

const ELEMENTS: [ElementType; 3] = [ElementType::F32, ElementType::F16, ElementType::Bf16];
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
            // The cumulative normal distribution, by its Taylor series.
            let z = x.clamp(-8.0, 8.0);
            let terms =
                std::iter::successors(Some((z, 3.0)), |(t, n)| Some((t * z * z / n, n + 2.0)));
            x * (0.5
                + root / 2.0 * (-z * z / 2.0).exp() * terms.take(150).map(|t| t.0).sum::<f64>())
        }
    }
}

/// The bytes of `values` as `element`, and the values that those bytes stand for.
fn encode(element: ElementType, values: &[f32]) -> (Vec<u8>, Vec<f64>) {
    let mut bytes = Vec::new();
    let mut push = |encoded: &[u8], value: f64| {
        bytes.extend(encoded);
        value
    };
    let values = values.iter().map(|&value| match element {
        ElementType::F32 => push(&value.to_le_bytes(), value.into()),
        ElementType::F16 => {
            push(&f16::from_f32(value).to_le_bytes(), f16::from_f32(value).to_f64())
        }
        ElementType::Bf16 => {
            push(&bf16::from_f32(value).to_le_bytes(), bf16::from_f32(value).to_f64())
        }
    });
    let values = values.collect();
    (bytes, values)
}

pub(super) fn plain_weights<'a>(
    parts: &'a [&'a dyn MatrixSource],
    dtype: Dtype,
) -> LinearWeights<'a> {
    LinearWeights {
        parts,
        bias: None,
        gated: false,
        dtype,
        quantization: None,
        activation_scales: &[],
    }
}

pub(super) fn view(values: &[f32], width: usize) -> MatrixView<'_> {
    let (bytes, shape) = (bytemuck::cast_slice(values), [values.len() / width, width]);
    MatrixView { bytes, element: ElementType::F32, shape, strides: [width, 1] }
}

/// A matmul's rows, inputs and outputs. The GPU chooses its kernel by whether each is small or
/// large, so the cases cycle through those combinations.
pub(super) fn matmul_shape(case: &mut TestCase) -> [usize; 3] {
    let small = [(1, 30), (2, 140), (1, 100)];
    let shapes = [
        small,
        [(33, 80), (260, 330), (1, 60)],
        [(1, 20), (520, 600), (1, 30)],
        [(65, 80), (260, 300), (130, 150)],
    ];
    case.cycle_through(&shapes).map(|(least, most)| case.size(least..most))
}

/// A linear map, on a device and in f64.
struct LinearMap<B: Backend> {
    matrix: B::Matrix,
    /// Each stacked row's weights, and its bias.
    rows: Vec<(Vec<f64>, f64)>,
    dtype: Dtype,
    gated: bool,
}

impl<B: Backend> LinearMap<B> {
    fn new(
        backend: &mut B,
        case: &mut TestCase,
        [inputs, outputs]: [usize; 2],
        dtype: Dtype,
        gated: bool,
    ) -> CheckResult<Self> {
        let stacked = if gated { 2 * outputs } else { outputs };
        let element = case.pick(&ELEMENTS);
        let [transposed] = case.flags();
        let scaled: Vec<_> =
            case.values(stacked * inputs).iter().map(|w| w / (inputs as f32).sqrt()).collect();
        let (bytes, values) = encode(element, &scaled);
        let bias = case.values(stacked);
        let strides = if transposed { [1, stacked] } else { [inputs, 1] };
        let stored = MatrixView { bytes: &bytes, element, shape: [stacked, inputs], strides };
        let matrix = backend.pack_weights(LinearWeights {
            bias: Some(&bias),
            gated,
            ..plain_weights(&[&stored], dtype)
        })?;
        let row =
            |o: usize| Vec::from_iter((0..inputs).map(|i| values[o * strides[0] + i * strides[1]]));
        let rows = (0..stacked).map(|o| (round(dtype, &row(o)), bias[o].into())).collect();
        Ok(Self { matrix, rows, dtype, gated })
    }

    fn apply(&self, x: &[f64], addend: &[f32], activation: Activation) -> Vec<f64> {
        let x = round(self.dtype, x);
        let outputs = if self.gated { self.rows.len() / 2 } else { self.rows.len() };
        let linear = |o: usize| {
            dot(&x, &self.rows[o].0) + self.rows[o].1 + addend.get(o).map_or(0.0, |&a| f64::from(a))
        };
        let output = |o| {
            activate(activation, linear(o)) * if self.gated { linear(outputs + o) } else { 1.0 }
        };
        (0..outputs).map(output).collect()
    }
}

pub(super) fn check_matmul<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let dtype = case.dtype();
    let [rows, inputs, outputs] = matmul_shape(case);
    let [gated, normed, accumulate] = case.flags();
    let activation = case.pick(&ACTIVATIONS);
    let map = LinearMap::new(backend, case, [inputs, outputs], dtype, gated)?;
    let stacked = map.rows.len();
    let [x, gain, addend, old] =
        [rows * inputs, inputs, rows * stacked, rows * outputs].map(|len| case.values(len));

    let mut want = Vec::new();
    for (x, addend) in x.chunks(inputs).map(widen).zip(addend.chunks(stacked)) {
        want.extend(map.apply(
            &if normed { rms_norm(&x, &gain, 1e-5) } else { x },
            addend,
            activation,
        ));
    }
    if accumulate {
        for (want, &old) in want.iter_mut().zip(&old) {
            *want += f64::from(old);
        }
    }

    let mut run = |first: usize| {
        let [x, addend, mut out] = [(&x, inputs), (&addend, stacked), (&old, outputs)]
            .map(|(values, width)| upload(backend, &values[first * width..], width));
        let gain = upload(backend, &gain, inputs);
        let norm = normed.then_some(NormParams {
            gain: Some(&gain),
            bias: None,
            subtract_mean: false,
            eps: 1e-5,
        });
        backend.matmul(
            &x,
            &map.matrix,
            MatmulFusion { norm, addend: Some(&addend), activation, accumulate },
            &mut out,
        );
        backend.download(&out)
    };
    let got = run(0)?;
    // The bound is wide for a normalised input in bf16, which may round to a neighbour of the
    // reference's value.
    case.check_close(&got, &want, if normed && dtype == Dtype::Bf16 { 1e-2 } else { 2e-5 })?;
    check_batch_invariance(&got[(rows - 1) * outputs..], &run(rows - 1)?)
}

pub(super) fn check_moe<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let dtype = case.dtype();
    // The most rows, experts and inputs.
    let maxima = case.cycle_through(&[[12, 7, 40], [100, 3, 40], [12, 3, 300], [40, 40, 9]]);
    let [rows, num_experts, inputs] = maxima.map(|most| case.size(most * 3 / 4..most));
    let [intermediate_size, outputs, active, column] =
        [30, 40, num_experts.min(3) + 1, 4].map(|most| case.size(1..most));
    let [gated, routed] = case.flags();
    let activation = Activation::Silu;
    let width = column + outputs + 1;
    let mut maps = Vec::new();
    for _ in 0..num_experts {
        let first = LinearMap::new(backend, case, [inputs, intermediate_size], dtype, gated)?;
        maps.push([
            first,
            LinearMap::new(backend, case, [intermediate_size, outputs], dtype, false)?,
        ]);
    }
    let [x, gain, old] = [rows * inputs, inputs, rows * width].map(|len| case.values(len));
    // The scores are whole numbers, so that some tie. Adding 0 turns -0 into 0.
    let scores: Vec<_> =
        case.values(rows * num_experts).iter().map(|score| score.round() + 0.0).collect();
    let given: Vec<_> = (0..rows).map(|_| case.size(0..num_experts) as u32).collect();

    let mut want = widen(&old);
    for (row, sums) in want.chunks_mut(width).enumerate() {
        let scores = widen(&scores[row * num_experts..][..num_experts]);
        let best = &ranked(&scores)[..active];
        let weights = softmax(&Vec::from_iter(best.iter().map(|&expert| scores[expert])));
        let choices = if routed {
            best.iter().copied().zip(weights).collect()
        } else {
            vec![(given[row] as usize, 0.5)]
        };
        for (expert, weight) in choices {
            let [first, second] = &maps[expert];
            let x = rms_norm(&widen(&x[row * inputs..][..inputs]), &gain, 1e-5);
            let term = second.apply(&first.apply(&x, &[], activation), &[], Activation::Identity);
            for (sum, term) in sums[column..].iter_mut().zip(term) {
                *sum += weight * term;
            }
        }
    }

    let experts: Vec<_> =
        maps.iter().map(|[first, second]| [&first.matrix, &second.matrix]).collect();
    let mut run = |first: usize| {
        let [x, scores, mut out] = [(&x, inputs), (&scores, num_experts), (&old, width)]
            .map(|(values, width)| upload(backend, &values[first * width..], width));
        let gain = upload(backend, &gain, inputs);
        let norm =
            Some(NormParams { gain: Some(&gain), bias: None, subtract_mean: false, eps: 1e-5 });
        let routing = match routed {
            true => Routing::TopK { scores: &scores, active },
            false => Routing::Fixed { experts: &given[first..], weight: 0.5 },
        };
        backend.moe(
            &x,
            MoeParams { experts: &experts, routing, norm, activation, first_column: column },
            &mut out,
        );
        backend.download(&out)
    };
    let got = run(0)?;
    // The bound for bf16 is wide, because a value between the two maps can be as large as 16, and
    // may round to a neighbour of the reference's value.
    case.check_close(&got, &want, if dtype == Dtype::Bf16 { 3e-2 } else { 2e-5 })?;
    check_batch_invariance(&got[(rows - 1) * width..], &run(rows - 1)?)
}

pub(super) fn check_embed<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let dtype = case.dtype();
    let element = case.pick(&ELEMENTS);
    let len = case.size(2..70);
    let width = case.cycle_through(&[1, 1, 1, 1000]) + case.size(0..70);
    let (bytes, table) = encode(element, &case.values(len * width));
    // The table is packed from two parts, as stacked projections are.
    let parts = [(0, 1), (1, len - 1)].map(|(first, len)| MatrixView {
        bytes: &bytes[first * width * element.size()..],
        element,
        shape: [len, width],
        strides: [width, 1],
    });
    let matrix = backend.pack_weights(plain_weights(&[&parts[0], &parts[1]], dtype))?;
    let mut out = B::Rows::default();
    backend.embed(&matrix, &Vec::from_iter(0..len as u32), 2.0, &mut out);
    let want: Vec<_> = round(dtype, &table).iter().map(|value| 2.0 * value).collect();
    case.check_close(&backend.download(&out)?, &want, 0.0)
}

pub(super) fn check_norm<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let subtract_mean = case.cycle_through(&[false, true]);
    let accumulate = case.cycle_through(&[false, true]);
    let width = case.cycle_through(&[3, 1000]) + case.size(0..200);
    let [x, gain, bias, old] = [(); 4].map(|()| case.values(width));
    let reference = if subtract_mean { layer_norm } else { rms_norm };
    let mut want = reference(&widen(&x), &gain, 1e-3);
    for (i, want) in want.iter_mut().enumerate() {
        *want += f64::from(bias[i]) + if accumulate { f64::from(old[i]) } else { 0.0 };
    }
    let [x, gain, bias, mut out] =
        [&x, &gain, &bias, &old].map(|values| upload(backend, values, width));
    backend.norm(
        &x,
        NormParams { gain: Some(&gain), bias: Some(&bias), subtract_mean, eps: 1e-3 },
        accumulate,
        &mut out,
    );
    case.check_close(&backend.download(&out)?, &want, 2e-6)
}

/// Checks each activation from -10 to 10, and at values where `exp` overflows.
pub(super) fn check_activations<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let x: Vec<f32> =
        (-400..400).map(|i| i as f32 / 40.0).chain([-1e4, -90.0, 90.0, 1e4]).collect();
    let matrix = backend.pack_weights(plain_weights(&[&view(&x, 1)], Dtype::F32))?;
    let one = upload(backend, &[1.0], 1);
    let mut out = B::Rows::default();
    ACTIVATIONS.into_iter().try_for_each(|activation| {
        backend.matmul(
            &one,
            &matrix,
            MatmulFusion { activation, ..MatmulFusion::default() },
            &mut out,
        );
        let want: Vec<_> = x.iter().map(|&x| activate(activation, x.into())).collect();
        case.check_close(&backend.download(&out)?, &want, 1e-6)
    })
}
