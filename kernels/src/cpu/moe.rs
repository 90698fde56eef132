//! Mixture of experts. Rows are grouped by expert, so that each expert's weights are read once.

use super::Cpu;
use super::matrix::CpuMatrix;
use super::memory::CpuRows;
use crate::{Backend, MatmulFusion, MoeParams, Routing};

pub(super) fn moe(
    cpu: &mut Cpu,
    x: &CpuRows,
    moe: MoeParams<CpuRows, CpuMatrix>,
    out: &mut CpuRows,
) {
    let MoeParams { experts, routing, norm, activation, first_column: column } = moe;
    // For each expert, its rows and their routing weights.
    let mut groups = vec![Vec::new(); experts.len()];
    match routing {
        Routing::Fixed { experts, weight } => {
            for (row, &expert) in (0..).zip(experts) {
                groups[expert as usize].push((row, weight));
            }
        }
        Routing::TopK { scores, active } => {
            let mut ranking: Vec<_> = (0..experts.len()).collect();
            for (row, scores) in (0..).zip(scores.values().chunks(experts.len())) {
                ranking.sort_unstable_by(|&a, &b| scores[b].total_cmp(&scores[a]).then(a.cmp(&b)));
                let weight = |&expert: &usize| (scores[expert] - scores[ranking[0]]).exp();
                let total: f32 = ranking[..active].iter().map(weight).sum();
                for expert in &ranking[..active] {
                    groups[*expert].push((row, weight(expert) / total));
                }
            }
        }
    }

    let [mut rows, mut hidden] = std::mem::take(&mut cpu.expert_scratch);
    // A row's experts are added in the order of their indices, whatever else is in the batch.
    for ([first, second], group) in
        experts.iter().zip(&groups).filter(|(_, group)| !group.is_empty())
    {
        cpu.gather(x, &Vec::from_iter(group.iter().map(|&(row, _)| row)), &mut rows);
        cpu.matmul(
            &rows,
            first,
            MatmulFusion { norm, activation, ..MatmulFusion::default() },
            &mut hidden,
        );
        cpu.matmul(&hidden, second, MatmulFusion::default(), &mut rows);
        cpu.scatter_add(&rows, group, column, out);
    }
    cpu.expert_scratch = [rows, hidden];
}
