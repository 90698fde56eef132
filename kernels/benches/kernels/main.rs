//! Times matrix products and attention on data too large for the processor's caches, and gives each
//! as a share of the machine's ceiling for it: the slower of reading it and of computing it.
//!
//!     cargo bench -p gyre-kernels --bench kernels [-- ISA bf16|f32|int8|int4]
//!
//! With the argument `ceilings`, it prints only those.

mod attention;
mod ceilings;

use std::time::Instant;

use gyre_kernels::*;

use self::ceilings::Ceilings;

type Rows = <Cpu as Backend>::Rows;

fn main() {
    let arguments: Vec<String> = std::env::args().collect();
    let isa = arguments.iter().find_map(|argument| argument.parse().ok());
    let dtype = arguments.iter().find_map(|argument| argument.parse().ok()).unwrap_or(Dtype::Bf16);
    let quantization = arguments.iter().find_map(|argument| argument.parse().ok());
    let threads = std::thread::available_parallelism().unwrap().get();
    let mut cpu = Cpu::new(threads, isa).unwrap();
    let ceilings = Ceilings::measure(threads);
    println!("{}\n{ceilings}", cpu.describe());
    if arguments.iter().any(|argument| argument == "ceilings") {
        return;
    }
    matmuls(&mut cpu, &ceilings, dtype, quantization, [3072, 1024]);
    matmuls(&mut cpu, &ceilings, dtype, quantization, [2048, 5632]);
    attention::run(&mut cpu, &ceilings, dtype);
}

fn best_seconds(mut work: impl FnMut()) -> f64 {
    let time = |_| {
        let start = Instant::now();
        work();
        start.elapsed().as_secs_f64()
    };
    (0..5).map(time).fold(f64::INFINITY, f64::min)
}

fn random(cpu: &mut Cpu, len: usize, width: usize) -> Rows {
    let row_keys: Vec<_> = (0..len).map(|row| (RngKey::new(row as u64), 1.0)).collect();
    let mut rows = Rows::default();
    cpu.fill_noise(&row_keys, width, &mut rows);
    rows
}

fn matmuls(
    cpu: &mut Cpu,
    ceilings: &Ceilings,
    dtype: Dtype,
    quantization: Option<Quantization>,
    [outputs, inputs]: [usize; 2],
) {
    let weight = |index| half::bf16::from_f32(0.02 * RngKey::new(0).truncated_normal(index));
    let bytes: Vec<u8> =
        (0..(outputs * inputs) as u64).flat_map(|i| weight(i).to_le_bytes()).collect();
    let stored = MatrixView {
        bytes: &bytes,
        element: ElementType::Bf16,
        shape: [outputs, inputs],
        strides: [inputs, 1],
    };
    let weights = LinearWeights {
        parts: &[&stored],
        bias: None,
        gated: false,
        dtype,
        quantization,
        activation_scales: &[],
    };
    let matrices: Vec<_> =
        (0..(400 << 20) / bytes.len()).map(|_| cpu.pack_weights(weights).unwrap()).collect();
    for rows in [1, 2, 4, 8, 12, 16, 24, 32, 64, 128, 512] {
        let x = random(cpu, rows, inputs);
        let mut out = Rows::default();
        let seconds = best_seconds(|| {
            for matrix in &matrices {
                cpu.matmul(&x, matrix, MatmulFusion::default(), &mut out);
            }
        });
        let values = (matrices.len() * outputs * inputs) as f64;
        // The bytes that a weight takes, and the peak rate of its arithmetic. With bf16
        // instructions, weights are compressed to 1.5 bytes.
        let (bytes, peak) = match (quantization, dtype) {
            (Some(quantization), _) => ((quantization.bits() as f64 + 0.5) / 8.0, ceilings.int8),
            (None, Dtype::Bf16) if cpu.describe().contains("bf16") => (1.5, ceilings.bf16),
            (None, Dtype::Bf16) => (2.0, ceilings.bf16),
            (None, _) => (2.0, ceilings.f32),
        };
        let rates = ceilings.rates(values * bytes, values * 2.0 * rows as f64, peak, seconds);
        println!("product   {rows:>3} x {inputs} x {outputs}        {rates}");
    }
}
