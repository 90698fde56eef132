//! Checks of matmuls with quantised weights, which must be exact on the rounded values.

use super::case::{check_batch_invariance, require};
use super::dense::{matmul_shape, plain_weights, view};
use super::*;
use crate::{Dtype, LinearWeights, MatmulFusion, Quantization};

/// The Hadamard transform of 32 values.
fn hadamard(group: &[f64]) -> Vec<f64> {
    let sign = |i: usize, j: usize| if (i & j).count_ones().is_multiple_of(2) { 1.0 } else { -1.0 };
    (0..32)
        .map(|i| group.iter().enumerate().map(|(j, x)| sign(i, j) * x).sum::<f64>() / 32f64.sqrt())
        .collect()
}

/// Values that rotate to whole multiples of one step in each group, so that rounding them loses
/// nothing. A CPU fits a step to the largest of every four groups, and halves it for smaller ones.
fn representable(values: &[f32]) -> Vec<f32> {
    // For each of four groups, its step and its code of largest magnitude.
    let kinds = [(1.0, -127.0), (0.25, 126.0), (1.0, -100.0), (1.0 / 64.0, 100.0)];
    let group = |(values, (step, extreme)): (&[f32], (f64, f64))| {
        let mut codes: Vec<_> = values.iter().map(|x| f64::from(x * 40.0).round()).collect();
        codes[0] = extreme;
        hadamard(&codes).into_iter().map(move |x| (x * step / 64.0) as f32)
    };
    values.chunks(32).zip(kinds.into_iter().cycle()).flat_map(group).collect()
}

pub(super) fn check_matmul<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let (quantization, max_rms_error) =
        case.cycle_through(&[(Quantization::Int8, 0.007), (Quantization::Int4, 0.1)]);
    let [rows, inputs, outputs] = matmul_shape(case);
    // In two cases of three, the inputs are such that the back end rounds them without loss.
    let exact_inputs = case.size(0..3) > 0;
    let inputs = if exact_inputs { inputs.next_multiple_of(32) } else { inputs.max(24) };
    let outputs = outputs.max(8);
    let [x, mut w] = [rows, outputs].map(|len| case.values(len * inputs));
    let mut x = if exact_inputs { x.chunks(inputs).flat_map(representable).collect() } else { x };
    // Output 0 has only zeros. Output 1 has one spike in each group, which rotates to codes of the
    // largest magnitude.
    w[..inputs].fill(0.0);
    for i in 0..inputs {
        w[inputs + i] = if i % 32 == 5 { 4.0 } else { 0.0 };
    }
    if exact_inputs && rows > 2 {
        // Rows 1 and 2 have the same spikes, with opposite signs, and so make the largest sums that
        // a group can have. They rotate to 127 / 1024, which bf16 also holds exactly.
        let spike = 127.0 / 1024.0 * 32f32.sqrt();
        for (i, x) in x[inputs..3 * inputs].iter_mut().enumerate() {
            *x = w[inputs + i % inputs] / 4.0 * if i < inputs { spike } else { -spike };
        }
    }
    let activation_scales: Vec<_> =
        (0..inputs).map(|i| if exact_inputs || i > 0 { 1.0 } else { 1.5 }).collect();
    let matrix = backend.pack_weights(LinearWeights {
        quantization: Some(quantization),
        activation_scales: &activation_scales,
        ..plain_weights(&[&view(&w, inputs)], Dtype::Bf16)
    })?;
    let mut out = B::Rows::default();
    backend.embed(&matrix, &Vec::from_iter(0..outputs as u32), 1.0, &mut out);
    let rounded = backend.download(&out)?;
    case.record(&rounded, 1e-6);
    let rounded = widen(&rounded);
    let errors: Vec<_> = rounded.iter().zip(widen(&w)).map(|(a, b)| a - b).collect();
    require(
        (dot(&errors, &errors) / errors.len() as f64).sqrt() < max_rms_error,
        "the weights are rounded too far",
    )?;

    let mut run = |x: &[f32]| {
        let x = upload(backend, x, inputs);
        backend.matmul(&x, &matrix, MatmulFusion::default(), &mut out);
        backend.download(&out)
    };
    let want =
        x.chunks(inputs).map(widen).flat_map(|x| rounded.chunks(inputs).map(move |w| dot(&x, w)));
    let got = run(&x)?;
    // An input that is not exactly representable loses up to half a quantisation step.
    case.check_close(
        &got,
        &Vec::from_iter(want),
        if exact_inputs { 2e-5 } else { 0.03 * (inputs as f64).sqrt() },
    )?;
    check_batch_invariance(&got[..outputs], &run(&x[..inputs])?)
}
