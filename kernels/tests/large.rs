//! Matmuls large enough for the CPU back end to cut into slices and bands, and to compress their
//! weights.

use gyre_kernels::{
    Backend, Cpu, Dtype, ElementType, Isa, LinearWeights, MatmulFusion, MatrixView, Quantization,
    RngKey,
};
use half::bf16;

const INPUTS: usize = 2100;
const OUTPUTS: usize = 270;

type Matrix = <Cpu as Backend>::Matrix;
type Rows = <Cpu as Backend>::Rows;

/// Normal weights. One in `rarity` is instead any finite value below 2, zeros and subnormals too.
fn weights(rarity: u64) -> Vec<bf16> {
    let weight = |index: u64| match index % rarity {
        0 => bf16::from_bits((index / rarity * 40_503) as u16 & 0xbfff),
        _ => bf16::from_f32(0.02 * RngKey::new(1).truncated_normal(index)),
    };
    (0..(INPUTS * OUTPUTS) as u64).map(weight).collect()
}

fn inputs(rows: usize) -> Vec<f32> {
    let value = |index| bf16::from_f32(RngKey::new(2).truncated_normal(index)).to_f32();
    (0..(rows * INPUTS) as u64).map(value).collect()
}

fn pack(cpu: &mut Cpu, w: &[bf16], dtype: Dtype, quantization: Option<Quantization>) -> Matrix {
    let (bytes, shape) = (bytemuck::cast_slice(w), [w.len() / INPUTS, INPUTS]);
    let stored = MatrixView { bytes, element: ElementType::Bf16, shape, strides: [INPUTS, 1] };
    cpu.pack_weights(LinearWeights {
        parts: &[&stored],
        bias: None,
        gated: false,
        dtype,
        quantization,
        activation_scales: &[],
    })
    .unwrap()
}

fn multiply(cpu: &mut Cpu, x: &[f32], matrix: &Matrix) -> Vec<f32> {
    let mut rows = Rows::default();
    let mut out = Rows::default();
    cpu.upload(x, INPUTS, &mut rows);
    cpu.matmul(&rows, matrix, MatmulFusion::default(), &mut out);
    cpu.download(&out).unwrap()
}

#[test]
fn compact_weights_lose_no_bit() {
    let mut cpu = Cpu::new(2, None).unwrap();
    // At the second rarity, too many weights fall outside the palette for compression to pay.
    for w in [4001, 7].map(weights) {
        let matrix = pack(&mut cpu, &w, Dtype::Bf16, None);
        let mut out = Rows::default();
        cpu.embed(&matrix, &Vec::from_iter(0..OUTPUTS as u32), 1.0, &mut out);
        let stored = cpu.download(&out).unwrap();
        assert!(stored.iter().zip(&w).all(|(a, b)| a.to_bits() == b.to_f32().to_bits()));

        // A third of the matrix is too small to be compressed, so it gives the uncompressed result.
        let x = inputs(13);
        let whole = multiply(&mut cpu, &x, &matrix);
        for (third, w) in w.chunks(w.len() / 3).enumerate() {
            let part = pack(&mut cpu, w, Dtype::Bf16, None);
            let columns = whole.chunks(OUTPUTS / 3).skip(third).step_by(3);
            assert!(columns.flatten().eq(&multiply(&mut cpu, &x, &part)));
        }
    }
}

#[test]
fn sliced_matmuls_match_the_reference_in_any_batch() {
    let mut cpu = Cpu::new(1, None).unwrap();
    let w = weights(4001);
    let x = inputs(250);
    for (dtype, quantization, bound) in [
        (Dtype::F32, None, 2e-5),
        (Dtype::Bf16, None, 2e-5),
        (Dtype::Bf16, Some(Quantization::Int8), 0.1),
    ] {
        let matrix = pack(&mut cpu, &w, dtype, quantization);
        let all = multiply(&mut cpu, &x, &matrix);
        for (x, got) in x.chunks(INPUTS).zip(all.chunks(OUTPUTS)).step_by(83) {
            assert_eq!(multiply(&mut cpu, x, &matrix), got);
            for (w, &got) in w.chunks(INPUTS).zip(got) {
                let want: f64 = w.iter().zip(x).map(|(w, &x)| w.to_f64() * f64::from(x)).sum();
                assert!((f64::from(got) - want).abs() < bound, "{got} is not {want}");
            }
        }
    }
}

#[test]
fn many_rows_through_small_weights_give_what_each_does_alone() {
    let mut cpu = Cpu::new(2, None).unwrap();
    let w = weights(4001);
    let x = &inputs(20)[..400 * 97];
    let shape = [100, 97];
    let bytes = bytemuck::cast_slice(&w);
    let stored = MatrixView { bytes, element: ElementType::Bf16, shape, strides: [97, 1] };
    for (dtype, quantization, gated) in [
        (Dtype::F32, None, true),
        (Dtype::Bf16, None, true),
        (Dtype::Bf16, None, false),
        (Dtype::Bf16, Some(Quantization::Int4), false),
    ] {
        let weights = LinearWeights {
            parts: &[&stored],
            bias: None,
            gated,
            dtype,
            quantization,
            activation_scales: &[],
        };
        let matrix = cpu.pack_weights(weights).unwrap();
        let mut multiply = |x: &[f32]| {
            let mut rows = Rows::default();
            let mut out = Rows::default();
            cpu.upload(x, 97, &mut rows);
            cpu.matmul(&rows, &matrix, MatmulFusion::default(), &mut out);
            cpu.download(&out).unwrap()
        };
        assert_eq!(multiply(x), x.chunks(97).flat_map(multiply).collect::<Vec<_>>());
    }
}

#[test]
fn a_large_input_costs_the_groups_beside_it_no_precision() {
    // The weights ignore the first group, so the error is that of rounding the other inputs.
    let mut w = weights(u64::MAX);
    w.chunks_mut(INPUTS).for_each(|row| row[..32].fill(bf16::ZERO));
    let mut x = inputs(1);
    x[7] = 1e5;
    for isa in Isa::available() {
        let mut cpu = Cpu::new(1, Some(isa)).unwrap();
        let [exact, rounded] = [None, Some(Quantization::Int8)].map(|quantization| {
            let matrix = pack(&mut cpu, &w, Dtype::F32, quantization);
            multiply(&mut cpu, &x, &matrix)
        });
        let worst = exact.iter().zip(rounded).map(|(a, b)| (a - b).abs()).fold(0.0, f32::max);
        assert!(worst < 0.03, "an output is off by {worst} on {isa}");
    }
}

#[test]
fn rounding_to_integers_hides_no_nan_or_infinity() {
    for isa in Isa::available() {
        let mut cpu = Cpu::new(1, Some(isa)).unwrap();
        for quantization in [Quantization::Int8, Quantization::Int4] {
            let mut w = weights(u64::MAX)[..2 * INPUTS].to_vec();
            w[INPUTS + 77] = bf16::NAN;
            let matrix = pack(&mut cpu, &w, Dtype::Bf16, Some(quantization));
            let mut x = inputs(4);
            x[INPUTS + 40] = f32::NAN;
            x[2 * INPUTS + 99] = f32::NEG_INFINITY;
            x[3 * INPUTS..].fill(0.0);
            let finite = multiply(&mut cpu, &x, &matrix).into_iter().map(f32::is_finite);
            let by_row = [[true, false], [false, false], [false, false], [true, false]];
            assert_eq!(Vec::from_iter(finite), by_row.as_flattened(), "{quantization} on {isa}");
        }
    }
}
