use std::f64::consts::TAU;

use gyre_kernels::Tails;

use super::*;

/// The normal distribution, by its Taylor series.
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

proptest! {
    #![proptest_config(config())]

    #[test]
    fn transposes_match_their_twin((count, height, width) in (1..5usize, 1..100usize, 1..70usize)) {
        let x = random(0, count * height * width);
        let at = |i: usize| (i / (height * width) * height + i % height) * width + i / height % width;
        let want: Vec<_> = (0..x.len()).map(|i| x[at(i)]).collect();
        for mut cpu in cpus(2) {
            let (rows, mut out, mut back) = (upload(&mut cpu, &x, width), Default::default(), Default::default());
            cpu.transpose(&rows, height, &mut out);
            cpu.transpose(&out, width, &mut back);
            prop_assert_eq!(&cpu.download(&out).unwrap(), &want);
            prop_assert_eq!(&cpu.download(&back).unwrap(), &x);
        }
    }

    #[test]
    fn noise_is_the_same_in_any_row_and_at_any_width(width in 2..200usize, seed: u64) {
        let (x, noise) = (random(1, 2 * width), (Stream::new(seed), 0.5));
        let want: Vec<_> = (0..width).map(|i| x[width + i] + 0.5 * noise.0.normal(i as u64, Tails::Whole)).collect();
        for mut cpu in cpus(2) {
            let mut rows = upload(&mut cpu, &x, width);
            cpu.perturb(&[(noise.0, 0.0), noise], Tails::Whole, &mut rows);
            let got = cpu.download(&rows).unwrap();
            prop_assert_eq!(&got[..width], &x[..width]);
            assert_close(&got[width..], &widen(&want), 1e-5);
        }
    }
}

#[test]
fn noise_follows_its_law() {
    const DRAWS: usize = 400_000;
    // A normal cut at two deviations keeps this much of its deviation.
    for (tails, cut, shrinkage) in [(Tails::Whole, 6.0, 1.0), (Tails::Cut, 2.0, 0.879_625_66)] {
        for mut cpu in cpus(1) {
            let mut rows = upload(&mut cpu, &vec![0.0; DRAWS], DRAWS);
            cpu.perturb(&[(Stream::new(3), 1.0)], tails, &mut rows);
            let mut draws = widen(&cpu.download(&rows).unwrap());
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
                // Four standard errors of a quantile.
                let density = (-want * want / 2.0).exp() / TAU.sqrt();
                let bound = 4.0 * (share * (1.0 - share) / DRAWS as f64).sqrt() / density;
                assert!((got - want).abs() < bound, "quantile {share} is {got}, not {want}");
            }
        }
    }
}
