//! Order-Token Search: a beam search over whole canvases.
//!
//! Within a block, the K beams drift apart because each samples with its own random numbers. At the
//! block's last step, each beam has K children. A child finishes the block, and guesses the rest of
//! the canvas. Each child is scored by how well the model predicts its newest block from the rest
//! of its text. The best K survive, without their guesses.

use std::ops::Range;

use super::canvas::RevealedToken;
use super::runner::join_all;
use super::state::DenoiseState;

/// One way for a beam to finish its block.
struct BeamChild {
    parent_index: usize,
    /// The child's token for each mask that its parent has left in the block, by generation index.
    reveals: Vec<(usize, RevealedToken)>,
    beam_score: f64,
}

/// Takes one step of every beam. After a block's last step, the beams are sorted with the best
/// first.
pub(super) async fn take_step(
    beams: &mut [DenoiseState<'_>],
    block: &Range<usize>,
) -> Result<(), String> {
    // The beams run side by side, and so cannot wait for pages.
    for beam in beams.iter_mut() {
        beam.runner.allocate_for_block(&beam.canvas, block).await;
    }
    if !beams[0].next_step_fills(block) {
        let steps = beams.iter_mut().map(|beam| beam.take_step(block));
        return join_all(steps).await.into_iter().collect();
    }

    let expansions = beams.iter_mut().enumerate().map(|(index, beam)| expand(index, beam, block));
    let mut children = Vec::new();
    for siblings in join_all(expansions).await {
        children.extend(siblings?);
    }
    children.sort_by(|a, b| b.beam_score.total_cmp(&a.beam_score));
    children.truncate(beams.len());
    let parent_canvases: Vec<_> =
        children.iter().map(|child| beams[child.parent_index].canvas.clone()).collect();
    for (index, (child, parent_canvas)) in children.into_iter().zip(parent_canvases).enumerate() {
        let beam = &mut beams[index];
        if child.parent_index != index {
            // This beam's KV cache holds the text of another beam than the child's parent.
            beam.runner.invalidate_cache();
        }
        beam.canvas = parent_canvas;
        for (gen_index, token) in child.reveals {
            beam.canvas.reveal(gen_index, token);
        }
        beam.beam_score = child.beam_score;
        beam.end_step(block);
    }
    Ok(())
}

/// Samples a beam's children from one forward pass, and scores each with a further one.
async fn expand(
    parent_index: usize,
    beam: &mut DenoiseState<'_>,
    block: &Range<usize>,
) -> Result<Vec<BeamChild>, String> {
    let sampler = &beam.decoder().sampler;
    let block_indices = Vec::from_iter(block.clone());
    invalidate_approximate_cache(beam);
    let masks = beam.predictable_masks(block);
    let prediction = beam.runner.predict(&beam.canvas, block, &masks, &[]).await;

    // The probe shows a child's guesses for the later blocks, and masks the whole current block.
    let mut probe = beam.canvas.clone();
    let mut block_tokens = Vec::new();
    for gen_index in block.clone() {
        block_tokens.push(probe.tokens[probe.positions[gen_index]]);
        probe.show_mask(gen_index);
    }

    let mut children = Vec::new();
    for child_index in 0..beam.settings().num_beams {
        let requests = beam.logits_requests_for_child(&masks, child_index);
        let sampled = beam.read_tokens(prediction.state_ids(), requests).await?;
        let mut reveals = Vec::new();
        for (&gen_index, score) in masks.iter().zip(sampled) {
            if block.contains(&gen_index) {
                block_tokens[gen_index - block.start] = score.id;
                let token = RevealedToken { score, loops: prediction.loops, step: beam.step };
                reveals.push((gen_index, token));
            } else {
                probe.show_token(gen_index, score.id);
            }
        }

        invalidate_approximate_cache(beam);
        let probed = beam.runner.predict(&probe, block, &block_indices, &[]).await;
        let requests = block_tokens.iter().map(|&token| sampler.score_request(token)).collect();
        let scores = beam.read_tokens(probed.state_ids(), requests).await?;
        let block_score: f64 = scores.iter().map(|score| f64::from(score.logprob)).sum();
        children.push(BeamChild {
            parent_index,
            reveals,
            beam_score: beam.beam_score + block_score,
        });
    }
    Ok(children)
}

/// Guesses and probes involve the rest of the canvas, for which an approximate cache would reuse
/// stale entries.
fn invalidate_approximate_cache(beam: &mut DenoiseState) {
    if beam.settings().cache_is_approximate() {
        beam.runner.invalidate_cache();
    }
}
