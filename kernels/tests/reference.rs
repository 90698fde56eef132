//! Checks the kernels against their references, on every instruction set that this processor has.
//! tests/cuda does the same on an emulated GPU.

use std::f64::consts::TAU;

use gyre_kernels::reference::TestedBackend;
use gyre_kernels::{Backend, Cpu, Isa, NormalTails, RngKey};

fn cpus(threads: usize) -> impl Iterator<Item = Cpu> {
    if let Ok(expected) = std::env::var("GYRE_TEST_ISA") {
        assert_eq!(Isa::available()[0].to_string(), expected);
    }
    Isa::available().into_iter().map(move |isa| Cpu::new(threads, Some(isa)).unwrap())
}

#[test]
fn operations_match_their_references_at_any_thread_count() {
    // `GYRE_TEST_ISA` is set only under qemu, which is slow, so fewer cases run there.
    let cases = if std::env::var("GYRE_TEST_ISA").is_ok() { 16 } else { 48 };
    for (cpu, mut single_threaded) in cpus(3).zip(cpus(1)) {
        for report in TestedBackend::Cpu(cpu).compare(&mut single_threaded, cases, true) {
            assert_eq!(report.failure, None, "{} on {}", report.name, single_threaded.describe());
        }
    }
}

/// The cumulative normal distribution, by its Taylor series.
fn cumulative(z: f64) -> f64 {
    let terms = std::iter::successors(Some((z, 3.0)), |(t, n)| Some((t * z * z / n, n + 2.0)));
    0.5 + (-z * z / 2.0).exp() / TAU.sqrt() * terms.take(150).map(|t| t.0).sum::<f64>()
}

fn quantile(probability: f64) -> f64 {
    let halve = |(low, high): (f64, f64), _| {
        let middle = low.midpoint(high);
        if cumulative(middle) < probability { (middle, high) } else { (low, middle) }
    };
    (0..40).fold((-6.0, 6.0), halve).0
}

#[test]
fn noise_has_the_expected_distribution() {
    const DRAWS: usize = 400_000;
    // `shrinkage` is the standard deviation of a standard normal that is truncated at `cut`.
    for (tails, cut, shrinkage) in
        [(NormalTails::Full, 6.0, 1.0), (NormalTails::Truncated, 2.0, 0.879_625_66)]
    {
        for mut cpu in cpus(1) {
            let mut rows = Default::default();
            cpu.zeros(1, DRAWS, &mut rows);
            cpu.add_noise(&[(RngKey::new(3), 1.0)], tails, &mut rows);
            let mut draws = Vec::from_iter(cpu.download(&rows).unwrap().into_iter().map(f64::from));
            let mean = |value: &dyn Fn(usize) -> f64| {
                (1..DRAWS).map(value).sum::<f64>() / (DRAWS - 1) as f64
            };
            assert!(mean(&|i| draws[i]).abs() < 0.005);
            assert!((mean(&|i| draws[i].powi(2)) - 1.0).abs() < 0.007);
            assert!(mean(&|i| draws[i] * draws[i - 1]).abs() < 0.005);

            draws.sort_unstable_by(f64::total_cmp);
            assert!(draws[DRAWS - 1].max(-draws[0]) <= cut / shrinkage + 1e-5);
            for share in [0.0005, 0.01, 0.2, 0.5, 0.7, 0.95, 0.9995] {
                let want = quantile(cumulative(-cut) + share * (1.0 - 2.0 * cumulative(-cut)));
                let got = draws[(share * DRAWS as f64) as usize] * shrinkage;
                // The bound is four standard errors of the sample quantile.
                let density = (-want * want / 2.0).exp() / TAU.sqrt();
                let bound = 4.0 * (share * (1.0 - share) / DRAWS as f64).sqrt() / density;
                assert!((got - want).abs() < bound, "quantile {share} is {got}, not {want}");
            }
        }
    }
}
