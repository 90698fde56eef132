//! Reads Sudokus and mazes in the many ways that people write them, and writes them in one.

use std::ops::RangeInclusive;

use gyre_engine::{Puzzle, Task};

/// Punctuation that may stand between the cells of any grid.
const SEPARATORS: &str = ",;\t|/[]()\"'\u{feff}";
/// Unicode's block of box-drawing characters.
const BOX_DRAWING: RangeInclusive<char> = '\u{2500}'..='\u{257f}';
/// The ASCII characters with which people draw the lines between a Sudoku's boxes.
const SUDOKU_BOX_LINES: &str = "-+=:";

/// The tokens of a grid that is written on one line, or with each row on a line of its own.
pub(crate) fn read(text: &str, puzzle: &Puzzle) -> Result<Vec<u32>, String> {
    let size = puzzle.size();
    let text = text.replace("\r\n", "\n");
    let uses_dots = text.contains(['.', '_']);
    let mut rows: Vec<_> =
        text.split(['\n', '\r']).map(|line| cells(line, uses_dots, puzzle)).collect();
    if puzzle.task() == Task::Maze && !uses_dots {
        restore_trailing_spaces(&mut rows, size);
    }
    rows.retain(|row| !row.is_empty());
    if rows.len() > 1 {
        for (number, row) in (1..).zip(&rows) {
            if !row.len().is_multiple_of(size) {
                let len = row.len();
                return Err(format!(
                    "row {number} has {len} cells, but this model takes {size} x {size}"
                ));
            }
        }
    }
    puzzle.encode(&rows.concat()).map_err(|error| error.to_string())
}

/// The cells on one line of text, in the puzzle's own symbols.
///
/// `uses_dots` says that the text writes empty cells as `.` or `_`. If it does not, the spaces in a
/// maze are its open cells. Everywhere else, spaces only separate cells.
pub(crate) fn cells(line: &str, uses_dots: bool, puzzle: &Puzzle) -> Vec<char> {
    let is_sudoku = puzzle.task() == Task::Sudoku;
    let symbol = if is_sudoku { sudoku_symbol } else { maze_symbol };
    // A horizontal line between boxes has no cells, even if its corners are drawn as dots.
    if is_sudoku && line.contains("--") && !line.contains(|char: char| char.is_ascii_digit()) {
        return Vec::new();
    }
    if let Some(cells) = spreadsheet_cells(line, puzzle.size()) {
        return cells.into_iter().map(symbol).collect();
    }
    let spaces_separate = is_sudoku || uses_dots;
    let is_separator = |char: char| {
        SEPARATORS.contains(char)
            || BOX_DRAWING.contains(&char)
            || (is_sudoku && SUDOKU_BOX_LINES.contains(char))
            || (spaces_separate && char.is_whitespace())
    };
    line.chars().filter(|&char| !is_separator(char)).map(symbol).collect()
}

/// The cells of a line of CSV or TSV that holds one row or the whole grid. A spreadsheet leaves the
/// field of a blank cell empty, so the separators cannot simply be dropped.
fn spreadsheet_cells(line: &str, size: usize) -> Option<Vec<char>> {
    for separator in [',', ';', '\t'] {
        let fields = line.split(separator).map(|field| field.trim().trim_matches('"'));
        let is_row_or_grid = [size, size * size].contains(&fields.clone().count());
        if is_row_or_grid && fields.clone().all(|field| field.chars().count() <= 1) {
            return Some(fields.map(|field| field.chars().next().unwrap_or('.')).collect());
        }
    }
    None
}

fn sudoku_symbol(written: char) -> char {
    match written {
        '0' | '_' | '·' => '.',
        other => other,
    }
}

fn maze_symbol(written: char) -> char {
    match written {
        '.' | '_' | '\u{a0}' => ' ',
        '█' => '#',
        's' => 'S',
        'g' | 'E' | 'e' => 'G',
        other => other,
    }
}

/// Pads a maze's rows back to full width. Editors trim the spaces at the end of a line, and in a
/// maze those are open cells.
fn restore_trailing_spaces(rows: &mut Vec<Vec<char>>, size: usize) {
    // An empty line may be a row of open cells, so only surplus ones are dropped: first those
    // below the maze, and then those above it.
    while rows.len() > size && rows.last().is_some_and(Vec::is_empty) {
        rows.pop();
    }
    let surplus = rows.len().saturating_sub(size);
    let empty_above = rows.iter().take(surplus).take_while(|row| row.is_empty()).count();
    rows.drain(..empty_above);

    let is_whole_maze = rows.len() == size && rows.iter().any(|row| row.len() >= size);
    if !is_whole_maze {
        return;
    }
    for row in rows {
        // A row with walls beyond the maze's width stays as it is, and is refused later.
        if row.iter().skip(size).all(|&cell| cell == ' ') {
            row.resize(size, ' ');
        }
    }
}

/// A grid as text, with each row on a line of its own.
pub(crate) fn write(tokens: &[u32], puzzle: &Puzzle) -> String {
    let cells = puzzle.decode(tokens);
    cells.chunks(puzzle.size()).map(String::from_iter).collect::<Vec<_>>().join("\n")
}
