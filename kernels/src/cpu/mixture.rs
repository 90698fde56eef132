//! Mixture of experts. Rows are grouped by expert, so that each expert's weights are read once.

use super::Cpu;
use super::matrix::CpuMatrix;
use super::memory::CpuRows;
use crate::{Backend, Mixture, Product, Routing};

pub(super) fn mix(
    cpu: &mut Cpu,
    x: &CpuRows,
    mixture: Mixture<CpuRows, CpuMatrix>,
    out: &mut CpuRows,
) {
    let Mixture { members, routing, norm, activation, column } = mixture;
    // For each expert, its rows and their routing weights.
    let mut groups = vec![Vec::new(); members.len()];
    match routing {
        Routing::Given { members, weight } => {
            for (row, &member) in (0..).zip(members) {
                groups[member as usize].push((row, weight));
            }
        }
        Routing::Best { scores, active } => {
            let mut ranking: Vec<_> = (0..members.len()).collect();
            for (row, scores) in (0..).zip(scores.values().chunks(members.len())) {
                ranking.sort_unstable_by(|&a, &b| scores[b].total_cmp(&scores[a]).then(a.cmp(&b)));
                let weight = |&member: &usize| (scores[member] - scores[ranking[0]]).exp();
                let total: f32 = ranking[..active].iter().map(weight).sum();
                for member in &ranking[..active] {
                    groups[*member].push((row, weight(member) / total));
                }
            }
        }
    }

    let [mut rows, mut hidden] = std::mem::take(&mut cpu.expert_scratch);
    // A row's experts are added in the order of their indices, whatever else is in the batch.
    for ([first, second], group) in
        members.iter().zip(&groups).filter(|(_, group)| !group.is_empty())
    {
        cpu.gather(x, &Vec::from_iter(group.iter().map(|&(row, _)| row)), &mut rows);
        cpu.matmul(&rows, first, Product { norm, activation, ..Product::default() }, &mut hidden);
        cpu.matmul(&hidden, second, Product::default(), &mut rows);
        cpu.scatter_add(&rows, group, column, out);
    }
    cpu.expert_scratch = [rows, hidden];
}
