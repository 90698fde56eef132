//! Grids as people write them.

use gyre_engine::{Puzzle, Task};

/// What may stand between cells, besides spaces and box-drawing characters.
const SEPARATORS: &str = ",;\t|/[]()\"'\u{feff}";
/// A Sudoku's box lines are also drawn with these.
const RULES: &str = "-+=:";

/// The tokens of a grid that is written on one line, or a row a line.
pub(crate) fn read(text: &str, puzzle: &Puzzle) -> Result<Vec<u32>, String> {
    let (size, text) = (puzzle.size(), text.replace("\r\n", "\n"));
    let dotted = text.contains(['.', '_']);
    let mut rows: Vec<_> =
        text.split(['\n', '\r']).map(|line| cells(line, dotted, puzzle)).collect();
    if puzzle.task() == Task::Maze && !dotted {
        restore_spaces(&mut rows, size);
    }
    rows.retain(|row| !row.is_empty());
    if let Some((index, row)) = (1..).zip(&rows).find(|(_, row)| !row.len().is_multiple_of(size))
        && rows.len() > 1
    {
        return Err(format!(
            "row {index} has {} cells, but this model takes {size} x {size}",
            row.len()
        ));
    }
    puzzle.encode(&rows.concat()).map_err(|error| error.to_string())
}

/// The cells on one line, in the puzzle's own symbols. Spaces are a maze's open cells, unless those
/// are `dotted`.
pub(crate) fn cells(line: &str, dotted: bool, puzzle: &Puzzle) -> Vec<char> {
    let sudoku = puzzle.task() == Task::Sudoku;
    let symbol = |written| match (sudoku, written) {
        (true, '0' | '_' | '·') => '.',
        (false, '.' | '_' | '\u{a0}') => ' ',
        (false, '█') => '#',
        (false, 's') => 'S',
        (false, 'g' | 'E' | 'e') => 'G',
        _ => written,
    };
    if sudoku && line.contains("--") && !line.contains(|char: char| char.is_ascii_digit()) {
        // Its corners may be dots.
        return Vec::new();
    }
    // A spreadsheet leaves blanks empty.
    for separator in [',', ';', '\t'] {
        let fields = line.split(separator).map(|field| field.trim().trim_matches('"'));
        if [puzzle.size(), puzzle.size().pow(2)].contains(&fields.clone().count())
            && fields.clone().all(|field| field.chars().count() <= 1)
        {
            return fields.map(|field| symbol(field.chars().next().unwrap_or('.'))).collect();
        }
    }
    let separates = |char: char| {
        SEPARATORS.contains(char)
            || ('\u{2500}'..='\u{257f}').contains(&char)
            || sudoku && RULES.contains(char)
            || (sudoku || dotted) && char.is_whitespace()
    };
    line.chars().filter(|&char| !separates(char)).map(symbol).collect()
}

/// Editors trim the spaces at the end of a line, and in a maze those are cells.
fn restore_spaces(rows: &mut Vec<Vec<char>>, size: usize) {
    while rows.len() > size && rows.last().is_some_and(Vec::is_empty) {
        rows.pop();
    }
    let above = rows.iter().take(rows.len().saturating_sub(size)).take_while(|row| row.is_empty());
    rows.drain(..above.count());
    if rows.len() == size && rows.iter().any(|row| row.len() >= size) {
        let fits = |row: &&mut Vec<char>| row.iter().skip(size).all(|&cell| cell == ' ');
        rows.iter_mut().filter(fits).for_each(|row| row.resize(size, ' '));
    }
}

/// A grid's text, a row a line.
pub(crate) fn write(tokens: &[u32], puzzle: &Puzzle) -> String {
    let cells = puzzle.decode(tokens);
    cells.chunks(puzzle.size()).map(String::from_iter).collect::<Vec<_>>().join("\n")
}
