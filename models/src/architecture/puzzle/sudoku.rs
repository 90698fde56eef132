//! The rules of Sudoku: no digit appears twice in a row, a column or a box.

use super::cell_name;

pub(super) const SIZES: [usize; 3] = [4, 6, 9];

/// Pairs the blank, and then each digit, with its token.
pub(super) fn symbols(tokens: impl Iterator<Item = u32>) -> Vec<(char, u32)> {
    ".123456789".chars().zip(tokens).collect()
}

/// The rows and the columns of a box.
pub(super) fn boxes(size: usize) -> [usize; 2] {
    [size.isqrt(), size / size.isqrt()]
}

/// The row, column or box that two cells share, if they share one.
fn shared_unit(a: usize, b: usize, size: usize) -> Option<&'static str> {
    let [height, width] = boxes(size);
    let block = |cell: usize| (cell / size / height, cell % size / width);
    let units = [
        ("row", a / size == b / size),
        ("column", a % size == b % size),
        ("box", block(a) == block(b)),
    ];
    units.into_iter().find(|&(_, is_shared)| is_shared).map(|(name, _)| name)
}

/// Fails on a digit that repeats, or else on a blank that no digit fits.
pub(super) fn check(cells: &[char], size: usize) -> Result<(), String> {
    for (cell, &digit) in cells.iter().enumerate().filter(|&(_, &digit)| digit != '.') {
        let mut repeats = (0..cell).filter(|&other| cells[other] == digit);
        if let Some((other, unit)) =
            repeats.find_map(|other| Some((other, shared_unit(cell, other, size)?)))
        {
            let cell = cell_name(cell, size);
            let other = cell_name(other, size);
            return Err(format!("{cell}: its {unit} already has a {digit}, at {other}"));
        }
    }
    let is_excluded = |cell, digit| {
        (0..cells.len())
            .any(|other| cells[other] == digit && shared_unit(cell, other, size).is_some())
    };
    let is_stuck = |&cell: &usize| {
        cells[cell] == '.' && ('1'..).take(size).all(|digit| is_excluded(cell, digit))
    };
    match (0..cells.len()).find(is_stuck) {
        Some(cell) => {
            Err(format!("{}: the givens leave no digit for this cell", cell_name(cell, size)))
        }
        None => Ok(()),
    }
}

pub(super) fn is_solved(cells: &[char], size: usize) -> bool {
    !cells.contains(&'.') && check(cells, size).is_ok()
}
