//! Order-Token Search: a beam search over whole canvases.
//!
//! Within a block the beams drift apart, each by its own noise. At the block's last step each has
//! as many children as there are beams, and those live on whose block the model predicts best from
//! the rest of their text, guessed to its end.

use std::ops::Range;

use super::canvas::{Canvas, Revealed};
use super::runner::join_all;
use super::walk::Walk;

struct Child {
    parent: usize,
    canvas: Canvas,
    merit: f64,
}

/// One step of every beam. After a block's last, the best beam is the first.
pub(super) async fn step(walks: &mut [Walk<'_>], block: &Range<usize>) -> Result<(), String> {
    for walk in walks.iter_mut() {
        walk.runner.reserve(&walk.canvas, block).await;
    }
    if !walks[0].finishes(block) {
        return join_all(walks.iter_mut().map(|walk| walk.step(block))).await.into_iter().collect();
    }
    let families = walks.iter_mut().enumerate().map(|(parent, walk)| children(parent, walk, block));
    let families: Vec<_> = join_all(families).await.into_iter().collect::<Result<_, _>>()?;
    let mut children: Vec<_> = families.into_iter().flatten().collect();
    children.sort_by(|a, b| b.merit.total_cmp(&a.merit));
    for (index, (walk, child)) in walks.iter_mut().zip(children).enumerate() {
        if child.parent != index {
            walk.runner.forget();
        }
        (walk.canvas, walk.merit) = (child.canvas, child.merit);
        walk.advance(block);
    }
    Ok(())
}

async fn children(
    parent: usize,
    walk: &mut Walk<'_>,
    block: &Range<usize>,
) -> Result<Vec<Child>, String> {
    let (task, rules, gaps) = (walk.runner.task, walk.runner.rules, Vec::from_iter(block.clone()));
    // Guesses and probes involve the rest of the canvas, which an approximate cache would freeze.
    let refresh = |walk: &mut Walk| {
        if rules.is_approximate() {
            walk.runner.forget();
        }
    };
    refresh(walk);
    let masks = walk.canvas.masks(walk.runner.reach(&walk.canvas, block));
    let prediction = walk.runner.predict(&walk.canvas, block, &masks, &[]).await;

    let mut children = Vec::new();
    for child in 0..rules.beams {
        let (mut canvas, mut probe) = (walk.canvas.clone(), walk.canvas.clone());
        for (&gap, score) in
            masks.iter().zip(walk.scores(&prediction, walk.queries(&masks, child)).await?)
        {
            probe.show(gap, Some(score.id));
            if block.contains(&gap) {
                canvas.reveal(gap, Revealed { score, loops: prediction.loops, step: walk.step });
            }
        }
        gaps.iter().for_each(|&gap| probe.show(gap, None));
        refresh(walk);
        let again = walk.runner.predict(&probe, block, &gaps, &[]).await;
        let queries = gaps
            .iter()
            .map(|&gap| task.sampler.score_request(canvas.tokens[canvas.positions[gap]]));
        let scores = walk.scores(&again, queries.collect()).await?;
        let merit = walk.merit + scores.iter().map(|score| f64::from(score.logprob)).sum::<f64>();
        children.push(Child { parent, canvas, merit });
    }
    Ok(children)
}
