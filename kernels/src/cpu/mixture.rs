//! Grouped products: rows are sorted by member, so that each member's weights are read once.

use super::Cpu;
use super::matrix::Matrix;
use super::memory::Rows;
use crate::{Backend, Mixture, Product, Routing};

pub(super) fn mix(cpu: &mut Cpu, x: &Rows, mixture: Mixture<Rows, Matrix>, out: &mut Rows) {
    let Mixture { members, routing, norm, activation, column } = mixture;
    let mut groups = vec![Vec::new(); members.len()];
    match routing {
        Routing::Given { members, weight } => {
            (0..)
                .zip(members)
                .for_each(|(row, &member)| groups[member as usize].push((row, weight)));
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

    let [mut rows, mut hidden] = std::mem::take(&mut cpu.group);
    // A row's members add up in their own order, whatever else is in the batch.
    for ([first, second], group) in
        members.iter().zip(&groups).filter(|(_, group)| !group.is_empty())
    {
        cpu.gather(x, &Vec::from_iter(group.iter().map(|&(row, _)| row)), &mut rows);
        cpu.matmul(&rows, first, Product { norm, activation, ..Product::default() }, &mut hidden);
        cpu.matmul(&hidden, second, Product::default(), &mut rows);
        cpu.scatter_add(&rows, group, column, out);
    }
    cpu.group = [rows, hidden];
}
