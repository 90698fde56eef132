//! Checks of the operations that move, blend and fill rows.

use super::*;
use crate::NormalTails;

fn shape(case: &mut TestCase) -> [usize; 2] {
    let widest = case.cycle_through(&[70, 70, 300, 1500]);
    [case.size(1..12), case.size(widest / 30..widest)]
}

pub(super) fn check_gather_and_scatter<B: Backend>(
    backend: &mut B,
    case: &mut TestCase,
) -> CheckResult {
    let [len, width] = shape(case);
    let values = case.values(len * width);
    let row = |index: u32| &values[index as usize * width..][..width];
    let x = upload(backend, &values, width);
    let mut out = B::Rows::default();

    let from: Vec<_> = (0..case.size(0..20)).map(|_| case.size(0..len) as u32).collect();
    backend.gather(&x, &from, &mut out);
    let mut want: Vec<_> = from.iter().flat_map(|&index| row(index)).copied().collect();
    case.check_equal(&backend.download(&out)?, &want)?;

    backend.grow(from.len() + len, width, &mut out);
    let to: Vec<_> = (from.len() as u32..(from.len() + len) as u32).rev().collect();
    backend.scatter(&x, &to, &mut out);
    want.extend((0..len as u32).rev().flat_map(row));
    case.check_equal(&backend.download(&out)?, &want)?;

    // Several rows are added to the same row of the output.
    let column = case.size(0..3);
    let stride = width + 3;
    let to: Vec<_> = (0..len).map(|_| (case.size(0..3) as u32, case.real(-1.0..1.0))).collect();
    let mut want = vec![0.0; 3 * stride];
    for (index, &(to, weight)) in (0..).zip(&to) {
        let sums = want[to as usize * stride + column..].iter_mut();
        for (sum, value) in sums.zip(row(index)) {
            *sum += weight * value;
        }
    }
    backend.zeros(3, stride, &mut out);
    backend.scatter_add(&x, &to, column, &mut out);
    case.check_equal(&backend.download(&out)?, &want)
}

pub(super) fn check_elementwise<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let [len, width] = shape(case);
    let [x, keep, old] = [1.0, 0.3, 1.0]
        .map(|scale: f32| Vec::from_iter(case.values(len * width).iter().map(|v| v * scale)));
    let [device_x, device_keep, mut out, mut scaled] =
        [&x, &keep, &old, &old].map(|values| upload(backend, values, width));
    let [x, keep, old] = [x, keep, old].map(|values| widen(&values));

    // Two results are pending at once, and are collected in reverse order.
    let changes = backend.post_compare_rows(&device_x, &out);
    backend.blend(&device_x, &device_keep, &mut out);
    backend.add(&device_x, &mut out);
    let sums = backend.post_download(&out);
    let want: Vec<_> =
        (0..x.len()).map(|i| keep[i] * old[i] + (1.0 - keep[i]) * x[i] + x[i]).collect();
    case.check_close(&backend.collect(sums)?, &want, 1e-6)?;

    let lengths = x.chunks(width).zip(old.chunks(width)).flat_map(|(before, after)| {
        let step: Vec<_> = before.iter().zip(after).map(|(a, b)| b - a).collect();
        [&step[..], before, after].map(|vector| dot(vector, vector).sqrt())
    });
    let got: Vec<_> = backend
        .collect(changes)?
        .iter()
        .flat_map(|c| [c.distance, c.norm_before, c.norm_after])
        .collect();
    case.check_close(&got, &Vec::from_iter(lengths), 2e-7)?;

    backend.mul_exp(&device_x, &mut scaled);
    let want: Vec<_> = old.iter().zip(x).map(|(old, x)| old * x.exp()).collect();
    case.check_close(&backend.download(&scaled)?, &want, 1e-6)
}

pub(super) fn check_transpose<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let [count, height, width] = [5, 100, 70].map(|most| case.size(1..most));
    let x = case.values(count * height * width);
    // The index in `x` of element `i` of the transposed matrices.
    let source_index =
        |i: usize| (i / (height * width) * height + i % height) * width + i / height % width;
    let rows = upload(backend, &x, width);
    let mut out = B::Rows::default();
    let mut back = B::Rows::default();
    backend.transpose(&rows, height, &mut out);
    backend.transpose(&out, width, &mut back);
    case.check_equal(
        &backend.download(&out)?,
        &Vec::from_iter((0..x.len()).map(|i| x[source_index(i)])),
    )?;
    case.check_equal(&backend.download(&back)?, &x)
}

pub(super) fn check_noise<B: Backend>(backend: &mut B, case: &mut TestCase) -> CheckResult {
    let tails = case.cycle_through(&[NormalTails::Full, NormalTails::Truncated]);
    let [_, width] = shape(case);
    let row_keys = [0.5, 0.0, 1.0].map(|scale| (case.next_key(), scale));
    let cells =
        row_keys.iter().flat_map(|&source| (0..width as u64).map(move |index| (source, index)));
    let mut out = B::Rows::default();
    backend.fill_noise(&row_keys, width, &mut out);
    let mut want: Vec<_> =
        cells.clone().map(|((key, scale), i)| f64::from(scale * key.truncated_normal(i))).collect();
    case.check_close(&backend.download(&out)?, &want, 2e-7)?;

    backend.add_noise(&row_keys, tails, &mut out);
    for (sum, ((key, scale), i)) in want.iter_mut().zip(cells) {
        *sum += f64::from(scale * key.normal(i, tails));
    }
    case.check_close(&backend.download(&out)?, &want, 1e-5)
}
