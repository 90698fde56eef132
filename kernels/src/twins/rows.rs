//! Operations that move, mix and fill rows.

use super::*;
use crate::Tails;

fn shape(trial: &mut Trial) -> [usize; 2] {
    let widest = trial.in_turn(&[70, 70, 300, 1500]);
    [trial.size(1..12), trial.size(widest / 30..widest)]
}

pub(super) fn moves<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let [len, width] = shape(trial);
    let values = trial.values(len * width);
    let row = |index: u32| &values[index as usize * width..][..width];
    let (x, mut out) = (upload(backend, &values, width), B::Rows::default());

    let from: Vec<_> = (0..trial.size(0..20)).map(|_| trial.size(0..len) as u32).collect();
    backend.gather(&x, &from, &mut out);
    let mut want: Vec<_> = from.iter().flat_map(|&index| row(index)).copied().collect();
    trial.equal(&backend.download(&out)?, &want)?;

    backend.grow(from.len() + len, width, &mut out);
    let to: Vec<_> = (from.len() as u32..(from.len() + len) as u32).rev().collect();
    backend.scatter(&x, &to, &mut out);
    want.extend((0..len as u32).rev().flat_map(row));
    trial.equal(&backend.download(&out)?, &want)?;

    // Several rows go to one.
    let (column, stride) = (trial.size(0..3), width + 3);
    let to: Vec<_> = (0..len).map(|_| (trial.size(0..3) as u32, trial.real(-1.0..1.0))).collect();
    let mut want = vec![0.0; 3 * stride];
    for (index, &(to, weight)) in (0..).zip(&to) {
        let sums = want[to as usize * stride + column..].iter_mut();
        sums.zip(row(index)).for_each(|(sum, value)| *sum += weight * value);
    }
    backend.zeros(3, stride, &mut out);
    backend.scatter_add(&x, &to, column, &mut out);
    trial.equal(&backend.download(&out)?, &want)
}

pub(super) fn blends<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let [len, width] = shape(trial);
    let [x, keep, old] = [1.0, 0.3, 1.0]
        .map(|scale: f32| Vec::from_iter(trial.values(len * width).iter().map(|v| v * scale)));
    let [on_x, on_keep, mut out, mut scaled] =
        [&x, &keep, &old, &old].map(|values| upload(backend, values, width));
    let [x, keep, old] = [x, keep, old].map(|values| widen(&values));

    // Two answers are under way at once.
    let changes = backend.post_compare(&on_x, &out);
    backend.blend(&on_x, &on_keep, &mut out);
    backend.add(&on_x, &mut out);
    let sums = backend.post_download(&out);
    let want: Vec<_> =
        (0..x.len()).map(|i| keep[i] * old[i] + (1.0 - keep[i]) * x[i] + x[i]).collect();
    trial.close(&backend.collect(sums)?, &want, 1e-6)?;

    let lengths = x.chunks(width).zip(old.chunks(width)).flat_map(|(before, after)| {
        let step: Vec<_> = before.iter().zip(after).map(|(a, b)| b - a).collect();
        [&step[..], before, after].map(|vector| dot(vector, vector).sqrt())
    });
    let got: Vec<_> =
        backend.collect(changes)?.iter().flat_map(|c| [c.distance, c.before, c.after]).collect();
    trial.close(&got, &Vec::from_iter(lengths), 2e-7)?;

    backend.amplify(&on_x, &mut scaled);
    let want: Vec<_> = old.iter().zip(x).map(|(old, x)| old * x.exp()).collect();
    trial.close(&backend.download(&scaled)?, &want, 1e-6)
}

pub(super) fn transposes<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let [count, height, width] = [5, 100, 70].map(|most| trial.size(1..most));
    let x = trial.values(count * height * width);
    let at = |i: usize| (i / (height * width) * height + i % height) * width + i / height % width;
    let (rows, mut out, mut back) =
        (upload(backend, &x, width), B::Rows::default(), B::Rows::default());
    backend.transpose(&rows, height, &mut out);
    backend.transpose(&out, width, &mut back);
    trial.equal(&backend.download(&out)?, &Vec::from_iter((0..x.len()).map(|i| x[at(i)])))?;
    trial.equal(&backend.download(&back)?, &x)
}

pub(super) fn noise<B: Backend>(backend: &mut B, trial: &mut Trial) -> Outcome {
    let (tails, [_, width]) = (trial.in_turn(&[Tails::Whole, Tails::Cut]), shape(trial));
    let streams = [0.5, 0.0, 1.0].map(|scale| (trial.stream(), scale));
    let cells =
        streams.iter().flat_map(|&source| (0..width as u64).map(move |index| (source, index)));
    let mut out = B::Rows::default();
    backend.noise(&streams, width, &mut out);
    let mut want: Vec<_> = cells
        .clone()
        .map(|((stream, scale), i)| f64::from(scale * stream.truncated_normal(i)))
        .collect();
    trial.close(&backend.download(&out)?, &want, 2e-7)?;

    backend.perturb(&streams, tails, &mut out);
    want.iter_mut()
        .zip(cells)
        .for_each(|(sum, ((stream, scale), i))| *sum += f64::from(scale * stream.normal(i, tails)));
    trial.close(&backend.download(&out)?, &want, 1e-5)
}
