//! The rules of a maze: the answer marks a shortest path from `S` to `G`, in steps along rows and
//! columns.

use std::collections::VecDeque;

use super::cell_name;

/// The symbols of a maze, in the order of their tokens, which start at 1.
pub(super) const SYMBOLS: [char; 5] = ['#', ' ', 'S', 'G', 'o'];

/// Fails unless the maze has one start, one goal, a path between them, and no marks.
pub(super) fn check(cells: &[char], size: usize) -> Result<(), String> {
    let cells_with = |symbol| (0..cells.len()).filter(move |&cell| cells[cell] == symbol);
    if let Some(cell) = cells_with('o').next() {
        return Err(format!(
            "{}: a path is part of the answer, not of the maze",
            cell_name(cell, size)
        ));
    }
    let only_cell = |symbol| match (cells_with(symbol).next(), cells_with(symbol).nth(1)) {
        (None, _) => Err(format!("it has no `{symbol}`")),
        (Some(cell), None) => Ok(cell_name(cell, size)),
        (Some(first), Some(second)) => Err(format!(
            "{}: there is already a `{symbol}`, at {}",
            cell_name(second, size),
            cell_name(first, size)
        )),
    };
    let start = only_cell('S')?;
    let goal = only_cell('G')?;
    match distance(cells, size, " G") {
        Some(_) => Ok(()),
        None => Err(format!("{goal}: no path leads here from the `S` at {start}")),
    }
}

/// Whether the marks join the start to the goal, with no spare mark, by a shortest path.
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
