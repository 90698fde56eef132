//! Products with integer weights, which are exact on the rounded values.

use super::dense::{plain, product_shape, view};
use super::trial::{invariant, require};
use super::*;
use crate::{Dtype, Product, Quantization, Weights};

/// The Hadamard transform of 32 values.
fn rotate(group: &[f64]) -> Vec<f64> {
    let sign = |i: usize, j: usize| if (i & j).count_ones().is_multiple_of(2) { 1.0 } else { -1.0 };
    (0..32)
        .map(|i| group.iter().enumerate().map(|(j, x)| sign(i, j) * x).sum::<f64>() / 32f64.sqrt())
        .collect()
}

/// Values that rotate to whole multiples of one step, so that rounding them loses nothing.
fn representable(values: &[f32]) -> Vec<f32> {
    let mut codes: Vec<_> = values.iter().map(|x| f64::from(x * 40.0).round()).collect();
    codes.iter_mut().step_by(32).for_each(|code| *code = -127.0);
    codes.chunks(32).flat_map(rotate).map(|x| x as f32 / 64.0).collect()
}

pub(super) fn products<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let (quantization, rounding) =
        trial.in_turn(&[(Quantization::Int8, 0.007), (Quantization::Int4, 0.1)]);
    let ([rows, inputs, outputs], whole) = (product_shape(trial), trial.size(0..3) > 0);
    let (inputs, outputs) =
        (if whole { inputs.next_multiple_of(32) } else { inputs.max(24) }, outputs.max(8));
    let [x, mut w] = [rows, outputs].map(|len| trial.values(len * inputs));
    let mut x = if whole { representable(&x) } else { x };
    // A dead output, and one whose weights rotate to extreme codes.
    w[..inputs].fill(0.0);
    (0..inputs).for_each(|i| w[inputs + i] = if i % 32 == 5 { 4.0 } else { 0.0 });
    if whole && rows > 2 {
        // Inputs that do so too, with either sign, make the largest sums that a group can have.
        // They rotate to 127 / 1024, which bf16 holds exactly as well.
        let spike = 127.0 / 1024.0 * 32f32.sqrt();
        for (i, x) in x[inputs..3 * inputs].iter_mut().enumerate() {
            *x = w[inputs + i % inputs] / 4.0 * if i < inputs { spike } else { -spike };
        }
    }
    let emphasis: Vec<_> = (0..inputs).map(|i| if whole || i > 0 { 1.0 } else { 1.5 }).collect();
    let parts = [view(&w, inputs)];
    let weights = Weights {
        quantization: Some(quantization),
        emphasis: &emphasis,
        ..plain(&parts, Dtype::Bf16)
    };

    let (matrix, mut out) = (backend.pack(weights)?, B::Rows::default());
    backend.embed(&matrix, &Vec::from_iter(0..outputs as u32), 1.0, &mut out);
    let rounded = backend.download(&out)?;
    trial.keep(&rounded, 1e-6);
    let rounded = widen(&rounded);
    let errors: Vec<_> = rounded.iter().zip(widen(&w)).map(|(a, b)| a - b).collect();
    require(
        (dot(&errors, &errors) / errors.len() as f64).sqrt() < rounding,
        "the weights are rounded too far",
    )?;

    let mut run = |x: &[f32]| {
        let x = upload(backend, x, inputs);
        backend.matmul(&x, &matrix, Product::default(), &mut out);
        backend.download(&out)
    };
    let want =
        x.chunks(inputs).map(widen).flat_map(|x| rounded.chunks(inputs).map(move |w| dot(&x, w)));
    let got = run(&x)?;
    // Other inputs lose up to half a step each.
    trial.close(
        &got,
        &Vec::from_iter(want),
        if whole { 2e-5 } else { 0.03 * (inputs as f64).sqrt() },
    )?;
    invariant(&got[..outputs], &run(&x[..inputs])?)
}
