//! Encodes logits requests for `device/logits.cu`, and decodes its results.

use std::collections::HashMap;

use bytemuck::{Pod, Zeroable};

use super::kernels::NONE;
use super::queue::{CudaPending, LaunchQueue};
use super::rows::CudaRows;
use super::script::{LaunchConfig, padded_rows};
use crate::{
    DistributionStats, KlRequest, LogitBias, LogitsRequest, SamplerOutput, SamplingNoise,
    SamplingParams,
};

/// `SamplingParams` in `device/sample.cuh`.
#[derive(Clone, Copy, Default, Pod, Zeroable)]
#[repr(C)]
struct RawSamplingParams {
    uniform: f64,
    wanted: u32,
    first_bias: u32,
    num_biases: u32,
    first_mask_word: u32,
    /// `NONE` if every token is allowed.
    num_mask_words: u32,
    inverse_temperature: f32,
    min_p: f32,
    top_p: f32,
    top_k: u32,
    /// If 1, `race_key` takes the place of `uniform`.
    is_race: u32,
    race_key: [u32; 2],
}

/// `LogitsRequest` in `device/logits.cu`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct RawLogitsRequest {
    /// The parameters to sample with, then those for the statistics.
    params: [RawSamplingParams; 2],
    given: u32,
    first_top: u32,
    top: u32,
    /// 0 for none, 1 forward, 2 reversed.
    divergence: u32,
    earlier: u32,
    min_p: f32,
    wants_margin: u32,
    padding: u32,
}

/// `SamplerOutput` in `device/logits.cu`.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct RawSamplerOutput {
    sampled: u32,
    drawn_logprob: f32,
    given: f32,
    entropy: f32,
    divergence: f32,
    margin: f32,
    stats: [f32; 4],
}

/// The variable-length parts of a batch's requests, which each request indexes.
#[derive(Default)]
struct RequestLists {
    logit_biases: Vec<[u32; 3]>,
    /// Where each list of biases begins, by its address. A list that rows share is uploaded once.
    first_bias_by_list: HashMap<*const LogitBias, u32>,
    masks: Vec<u32>,
    /// How many top log-probabilities the requests ask for, in all.
    tops: u32,
}

impl RequestLists {
    fn encode_sampling(&mut self, sampling: &SamplingParams, vocab: usize) -> RawSamplingParams {
        let biases = &sampling.logit_biases;
        let first_bias = *self.first_bias_by_list.entry(biases.as_ptr()).or_insert_with(|| {
            let first_bias = self.logit_biases.len() as u32;
            for &LogitBias { token, penalty, bias } in biases.iter() {
                assert!((token as usize) < vocab, "no such token");
                self.logit_biases.push([token, penalty.to_bits(), bias.to_bits()]);
            }
            first_bias
        });
        let first_mask_word = self.masks.len() as u32;
        self.masks.extend(sampling.allowed_tokens.as_deref().unwrap_or_default());
        let &SamplingParams { min_p, top_p, .. } = sampling;
        let (uniform, race_key) = match sampling.noise {
            SamplingNoise::Uniform(uniform) => (uniform, None),
            SamplingNoise::Race(rng) => (0.0, Some(rng.key)),
        };
        RawSamplingParams {
            uniform,
            wanted: 1,
            first_bias,
            num_biases: sampling.logit_biases.len() as u32,
            first_mask_word,
            num_mask_words: sampling
                .allowed_tokens
                .as_ref()
                .map_or(NONE, |words| words.len() as u32),
            inverse_temperature: sampling.temperature.recip().abs(),
            min_p,
            top_p,
            top_k: sampling.top_k.min(vocab) as u32,
            is_race: race_key.is_some().into(),
            race_key: race_key.unwrap_or_default(),
        }
    }

    fn encode_request(&mut self, request: &LogitsRequest, logits: &CudaRows) -> RawLogitsRequest {
        let first_top = self.tops;
        let top = request.top_logprobs.min(logits.width) as u32;
        self.tops += top;
        let (divergence, earlier, min_p) = match request.divergence {
            Some(KlRequest { earlier_row: earlier, min_p, reversed }) => {
                (1 + u32::from(reversed), earlier, min_p)
            }
            None => (0, None, 0.0),
        };
        assert!(earlier.is_none_or(|row| row < logits.len), "no such row");
        assert!(
            request.score_token.is_none_or(|token| (token as usize) < logits.width),
            "no such token"
        );
        let params = [&request.sampling, &request.stats].map(|sampling| {
            sampling
                .as_ref()
                .map(|sampling| self.encode_sampling(sampling, logits.width))
                .unwrap_or_default()
        });
        let given = request.score_token.unwrap_or(NONE);
        let earlier = earlier.map_or(NONE, |row| row as u32);
        let has_margin = |sampling: &SamplingParams| {
            sampling.is_greedy() || matches!(sampling.noise, SamplingNoise::Race(_))
        };
        let wants_margin =
            (request.margin && request.sampling.as_ref().is_some_and(has_margin)).into();
        RawLogitsRequest {
            params,
            given,
            first_top,
            top,
            divergence,
            earlier,
            min_p,
            wants_margin,
            padding: 0,
        }
    }
}

pub(super) fn read(
    queue: &mut LaunchQueue,
    logits: &CudaRows,
    requests: &[LogitsRequest],
    scratch: &mut CudaRows,
) -> CudaPending<Vec<SamplerOutput>> {
    assert!(requests.len() <= logits.len);
    let mut lists = RequestLists::default();
    let vocab = logits.width;
    let encoded: Vec<_> =
        requests.iter().map(|request| lists.encode_request(request, logits)).collect();
    let list = queue.list(&encoded);
    let logit_biases = queue.list(&lists.logit_biases);
    let masks = queue.list(&lists.masks);
    let (outputs, reading_words) = queue.result_list::<RawSamplerOutput>(encoded.len());
    let (tops, top_words) = queue.result_list::<[u32; 2]>(lists.tops as usize);
    let scratch = scratch.reshape(queue, encoded.len(), vocab);
    // For top-k and top-p, each thread needs 16 histogram bins of 8 bytes in shared memory.
    let threads = (vocab / 16).next_power_of_two().clamp(32, 512);
    let grid = LaunchConfig {
        shared_bytes: 128 * threads,
        ..LaunchConfig::new([padded_rows(encoded.len()), 1, 1], threads)
    };
    queue.read_logits(grid, logits.ptr(), vocab, list, logit_biases, masks, scratch, outputs, tops);

    queue.pending(move |words| {
        let tops = words[top_words].as_chunks::<2>().0;
        let decode = |(request, raw): (&RawLogitsRequest, &RawSamplerOutput)| {
            let [sampled, first, second, entropy] = raw.stats;
            let top = tops[request.first_top as usize..][..request.top as usize].iter();
            SamplerOutput {
                sampled: (raw.sampled != NONE).then_some((raw.sampled, raw.drawn_logprob)),
                margin: (request.wants_margin != 0).then_some(raw.margin),
                token_logprob: (request.given != NONE).then_some(raw.given),
                top_logprobs: top
                    .map(|&[token, logprob]| (token, f32::from_bits(logprob)))
                    .collect(),
                entropy: raw.entropy,
                divergence: (request.divergence != 0).then_some(raw.divergence),
                stats: (request.params[1].wanted != 0).then_some(DistributionStats {
                    sampled_prob: sampled,
                    top_probs: [first, second],
                    entropy,
                }),
            }
        };
        encoded.iter().zip(bytemuck::cast_slice(&words[reading_words])).map(decode).collect()
    })
}
