//! Queries about logits, as `device/logits.cu` takes them and answers.

use bytemuck::{Pod, Zeroable};

use super::kernels::NONE;
use super::queue::{Pending, Queue};
use super::rows::Rows;
use super::script::{Grid, bucket};
use crate::{Adjustment, Divergence, Draw, Query, Reading, Survey};

#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct DrawView {
    uniform: f64,
    wanted: u32,
    /// The first of each, and how many.
    adjustments: [u32; 2],
    mask: [u32; 2],
    sharpness: f32,
    min_p: f32,
    top_p: f32,
    top_k: u32,
    padding: u32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct QueryView {
    draws: [DrawView; 2],
    given: u32,
    first_top: u32,
    top: u32,
    /// 0 for none, 1 forward, 2 reversed.
    divergence: u32,
    earlier: u32,
    min_p: f32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct ReadingView {
    drawn: u32,
    drawn_logprob: f32,
    given: f32,
    entropy: f32,
    divergence: f32,
    survey: [f32; 4],
}

/// The lists that queries point into.
#[derive(Default)]
struct Lists {
    adjustments: Vec<[u32; 3]>,
    masks: Vec<u32>,
    tops: u32,
}

impl Lists {
    fn draw(&mut self, draw: &Draw, vocab: usize) -> DrawView {
        let adjustments = [self.adjustments.len(), draw.adjustments.len()].map(|len| len as u32);
        for &Adjustment { token, penalty, bias } in &draw.adjustments {
            assert!((token as usize) < vocab, "no such token");
            self.adjustments.push([token, penalty.to_bits(), bias.to_bits()]);
        }
        let mask = [
            self.masks.len() as u32,
            draw.allowed.as_ref().map_or(NONE, |words| words.len() as u32),
        ];
        self.masks.extend(draw.allowed.as_deref().unwrap_or_default());
        let &Draw { uniform, min_p, top_p, .. } = draw;
        let (sharpness, top_k) = (draw.temperature.recip().abs(), draw.top_k.min(vocab) as u32);
        DrawView {
            uniform,
            wanted: 1,
            adjustments,
            mask,
            sharpness,
            min_p,
            top_p,
            top_k,
            padding: 0,
        }
    }

    fn query(&mut self, query: &Query, logits: &Rows) -> QueryView {
        let (first_top, top) = (self.tops, query.top.min(logits.width) as u32);
        self.tops += top;
        let (divergence, earlier, min_p) = match query.divergence {
            Some(Divergence { earlier, min_p, reversed }) => {
                (1 + u32::from(reversed), earlier, min_p)
            }
            None => (0, None, 0.0),
        };
        assert!(earlier.is_none_or(|row| row < logits.len), "no such row");
        assert!(query.given.is_none_or(|token| (token as usize) < logits.width), "no such token");
        let draws = [&query.draw, &query.survey].map(|draw| {
            draw.as_ref().map(|draw| self.draw(draw, logits.width)).unwrap_or_default()
        });
        let (given, earlier) =
            (query.given.unwrap_or(NONE), earlier.map_or(NONE, |row| row as u32));
        QueryView { draws, given, first_top, top, divergence, earlier, min_p }
    }
}

pub(super) fn read(
    queue: &mut Queue,
    logits: &Rows,
    queries: &[Query],
    scratch: &mut Rows,
) -> Pending<Vec<Reading>> {
    assert!(queries.len() <= logits.len);
    let (mut lists, vocab) = (Lists::default(), logits.width);
    let views: Vec<_> = queries.iter().map(|query| lists.query(query, logits)).collect();
    let (list, adjustments, masks) =
        (queue.list(&views), queue.list(&lists.adjustments), queue.list(&lists.masks));
    let (readings, reading_words) = queue.answer::<ReadingView>(views.len());
    let (tops, top_words) = queue.answer::<[u32; 2]>(lists.tops as usize);
    let scratch = scratch.reshape(queue, views.len(), vocab);
    // Each thread has 16 bins of 8 bytes.
    let threads = (vocab / 16).next_power_of_two().clamp(32, 512);
    let grid =
        Grid { shared_bytes: 128 * threads, ..Grid::new([bucket(views.len()), 1, 1], threads) };
    queue.read_logits(grid, logits.at(), vocab, list, adjustments, masks, scratch, readings, tops);

    queue.pending(move |words| {
        let tops = words[top_words].as_chunks::<2>().0;
        let open = |(query, answer): (&QueryView, &ReadingView)| {
            let [drawn, first, second, entropy] = answer.survey;
            let top = tops[query.first_top as usize..][..query.top as usize].iter();
            Reading {
                drawn: (answer.drawn != NONE).then_some((answer.drawn, answer.drawn_logprob)),
                given: (query.given != NONE).then_some(answer.given),
                top: top.map(|&[token, logprob]| (token, f32::from_bits(logprob))).collect(),
                entropy: answer.entropy,
                divergence: (query.divergence != 0).then_some(answer.divergence),
                survey: (query.draws[1].wanted != 0).then_some(Survey {
                    drawn,
                    best: [first, second],
                    entropy,
                }),
            }
        };
        views.iter().zip(bytemuck::cast_slice(&words[reading_words])).map(open).collect()
    })
}
