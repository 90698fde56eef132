//! Finds the puzzles in a text file. A puzzle may be a line of its own, a column in a row of a
//! table, or a grid with a line for each row.

use gyre_engine::{Puzzle, Task};

use crate::service::grid;

/// The text of one puzzle, which has not been checked yet.
pub(crate) struct PuzzleRecord {
    /// The line on which the puzzle begins, counted from 1.
    pub(crate) line: usize,
    pub(crate) puzzle: String,
    /// The known answer, if the table has a column for it.
    pub(crate) answer: Option<String>,
}

pub(crate) struct PuzzleFile {
    pub(crate) records: Vec<PuzzleRecord>,
    /// The numbers of the lines that have text but no puzzle, such as titles.
    pub(crate) skipped_lines: Vec<usize>,
}

pub(crate) fn read(file_text: &str, puzzle: &Puzzle) -> PuzzleFile {
    let size = puzzle.size();
    let is_maze = puzzle.task() == Task::Maze;
    let mut records = Vec::<PuzzleRecord>::new();
    let mut skipped_lines = Vec::new();
    // While a grid is being read row by row, this is how many rows the last record still lacks.
    let mut missing_rows = 0;
    for (line, text) in (1..).zip(file_text.split(['\n', '\r'])) {
        let num_cells = count_cells(text, puzzle);
        // A maze's open cells are spaces, which an editor may have trimmed from the end of a row.
        let may_continue_grid = num_cells > 0 || (is_maze && text.is_empty());
        // A first row may lack a cell, so that the mistake is reported and the grid is not skipped.
        let may_begin_grid =
            num_cells + 1 >= size || (is_maze && num_cells > 0 && !text.trim().is_empty());

        if let Some(record) = read_table_row(line, text, puzzle) {
            records.push(record);
            missing_rows = 0;
        } else if num_cells > 2 * size {
            // The line has too many cells for one row, so it is a whole puzzle.
            records.push(PuzzleRecord { line, puzzle: text.into(), answer: None });
            missing_rows = 0;
        } else if missing_rows > 0
            && may_continue_grid
            && let Some(record) = records.last_mut()
        {
            record.puzzle = format!("{}\n{text}", record.puzzle);
            missing_rows -= 1;
        } else if may_begin_grid {
            records.push(PuzzleRecord { line, puzzle: text.into(), answer: None });
            missing_rows = size - 1;
        } else if text.contains(char::is_alphanumeric) {
            skipped_lines.push(line);
            missing_rows = 0;
        }
    }
    // A table's empty rows look like rows of blank cells. They count only if they make a grid.
    let has_only_separators = |text: &str| text.chars().all(|char| ",;\t\n\"".contains(char));
    records.retain(|record| {
        !has_only_separators(&record.puzzle) || grid::read(&record.puzzle, puzzle).is_ok()
    });
    PuzzleFile { records, skipped_lines }
}

/// Reads a line that has a whole puzzle in one column, and perhaps its answer in another.
fn read_table_row(line: usize, text: &str, puzzle: &Puzzle) -> Option<PuzzleRecord> {
    let size = puzzle.size();
    let is_maze = puzzle.task() == Task::Maze;
    let mut grids: Vec<_> = text
        .split(|char| ",;\t|".contains(char) || (!is_maze && char == ' '))
        .map(|column| column.trim_matches(['"', '\'']))
        .filter(|column| count_cells(column, puzzle) > 2 * size)
        .collect();
    // Columns of up to half a grid are taken for parts of one puzzle that fills the line. A longer
    // column is taken for a whole puzzle, even if it has the wrong number of cells.
    if grids.iter().all(|column| column.chars().count() <= size * size / 2) {
        return None;
    }
    // This puts the unsolved grids first, whatever the order of the columns.
    grids.sort_by_key(|column| is_answer(column, puzzle));
    let answer = grids.get(1).filter(|column| is_answer(column, puzzle));
    Some(PuzzleRecord { line, puzzle: grids[0].into(), answer: answer.map(|&text| text.into()) })
}

/// The number of cells in `text`, or 0 if over a quarter of them are not the puzzle's symbols. A
/// few are tolerated, so that a puzzle with a typo is reported, and not skipped as a title.
fn count_cells(text: &str, puzzle: &Puzzle) -> usize {
    let cells = grid::cells(text, text.contains(['.', '_']), puzzle);
    let unknown_symbols = cells.iter().filter(|&&cell| puzzle.token(cell).is_none()).count();
    if 4 * unknown_symbols <= cells.len() { cells.len() } else { 0 }
}

/// Whether a grid is solved: a maze has its path marked, and a Sudoku has no blanks.
fn is_answer(text: &str, puzzle: &Puzzle) -> bool {
    match puzzle.task() {
        Task::Maze => text.contains('o'),
        _ => !grid::cells(text, true, puzzle).contains(&'.'),
    }
}
