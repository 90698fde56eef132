//! No digit twice in a row, a column or a box.

use super::at;

pub(super) const SIZES: [usize; 3] = [4, 6, 9];

/// Pairs the blank, and then each digit, with its token.
pub(super) fn symbols(tokens: impl Iterator<Item = u32>) -> Vec<(char, u32)> {
    ".123456789".chars().zip(tokens).collect()
}

pub(super) fn boxes(size: usize) -> [usize; 2] {
    [size.isqrt(), size / size.isqrt()]
}

/// What two cells lie in together, if anything.
fn shared(a: usize, b: usize, size: usize) -> Option<&'static str> {
    let [height, width] = boxes(size);
    let block = |cell: usize| (cell / size / height, cell % size / width);
    let units = [
        ("row", a / size == b / size),
        ("column", a % size == b % size),
        ("box", block(a) == block(b)),
    ];
    units.into_iter().find(|unit| unit.1).map(|unit| unit.0)
}

/// Finds a digit that repeats, or else a blank that no digit fits.
pub(super) fn check(cells: &[char], size: usize) -> Result<(), String> {
    for (cell, &digit) in cells.iter().enumerate().filter(|&(_, &digit)| digit != '.') {
        let mut twins = (0..cell).filter(|&other| cells[other] == digit);
        if let Some((other, unit)) =
            twins.find_map(|other| Some((other, shared(cell, other, size)?)))
        {
            let (cell, other) = (at(cell, size), at(other, size));
            return Err(format!("{cell}: its {unit} already has a {digit}, at {other}"));
        }
    }
    let is_near = |cell, digit| {
        (0..cells.len()).any(|other| cells[other] == digit && shared(cell, other, size).is_some())
    };
    let is_stuck =
        |&cell: &usize| cells[cell] == '.' && ('1'..).take(size).all(|digit| is_near(cell, digit));
    match (0..cells.len()).find(is_stuck) {
        Some(cell) => Err(format!("{}: the givens leave no digit for this cell", at(cell, size))),
        None => Ok(()),
    }
}

pub(super) fn is_solved(cells: &[char], size: usize) -> bool {
    !cells.contains(&'.') && check(cells, size).is_ok()
}
