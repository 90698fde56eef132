//! A shortest path from `S` to `G`, in steps along rows and columns.

use std::collections::VecDeque;

use super::at;

/// In the order of their tokens, from 1.
pub(super) const SYMBOLS: [char; 5] = ['#', ' ', 'S', 'G', 'o'];

pub(super) fn check(cells: &[char], size: usize) -> Result<(), String> {
    let all = |symbol| (0..cells.len()).filter(move |&cell| cells[cell] == symbol);
    if let Some(cell) = all('o').next() {
        return Err(format!("{}: a path is part of the answer, not of the maze", at(cell, size)));
    }
    let only = |symbol| match (all(symbol).next(), all(symbol).nth(1)) {
        (None, _) => Err(format!("it has no `{symbol}`")),
        (Some(cell), None) => Ok(at(cell, size)),
        (Some(first), Some(second)) => Err(format!(
            "{}: there is already a `{symbol}`, at {}",
            at(second, size),
            at(first, size)
        )),
    };
    let (start, goal) = (only('S')?, only('G')?);
    match distance(cells, size, " G") {
        Some(_) => Ok(()),
        None => Err(format!("{goal}: no path leads here from the `S` at {start}")),
    }
}

/// The marks join the ends, none is spare, and no way is shorter.
pub(super) fn is_solved(cells: &[char], size: usize) -> bool {
    let steps = Some(cells.iter().filter(|&&cell| cell == 'o').count() + 1);
    distance(cells, size, "oG") == steps && distance(cells, size, " oG") == steps
}

/// The fewest steps from `S` to `G` over cells that are `passable`.
fn distance(cells: &[char], size: usize, passable: &str) -> Option<usize> {
    let mut unseen: Vec<_> = cells.iter().map(|&cell| passable.contains(cell)).collect();
    let mut frontier = VecDeque::from([(cells.iter().position(|&cell| cell == 'S')?, 0)]);
    while let Some((cell, steps)) = frontier.pop_front() {
        if cells[cell] == 'G' {
            return Some(steps);
        }
        let neighbours = [
            cell.checked_sub(size),
            Some(cell + size).filter(|&below| below < cells.len()),
            (cell % size > 0).then(|| cell - 1),
            (cell % size + 1 < size).then_some(cell + 1),
        ];
        for next in neighbours.into_iter().flatten() {
            if std::mem::take(&mut unseen[next]) {
                frontier.push_back((next, steps + 1));
            }
        }
    }
    None
}
