//! Files of puzzles: one a line, among the columns of a table, or as grids one after another.

use gyre_engine::{Puzzle, Task};

use crate::service::grid;

/// A puzzle, as yet unchecked.
pub(crate) struct Record {
    /// Where it begins, from 1.
    pub(crate) line: usize,
    pub(crate) puzzle: String,
    pub(crate) answer: Option<String>,
}

pub(crate) struct PuzzleFile {
    pub(crate) records: Vec<Record>,
    /// The numbers of the lines that have text but no puzzle, such as titles.
    pub(crate) skipped_lines: Vec<usize>,
}

pub(crate) fn read(text: &str, puzzle: &Puzzle) -> PuzzleFile {
    let (size, maze) = (puzzle.size(), puzzle.task() == Task::Maze);
    let (mut records, mut skipped) = (Vec::<Record>::new(), Vec::new());
    // Rows that the last record still lacks.
    let mut missing = 0;
    for (line, text) in (1..).zip(text.split(['\n', '\r'])) {
        let columns = text.split(|char| ",;\t|".contains(char) || !maze && char == ' ');
        let mut grids: Vec<_> = (columns.map(|column| column.trim_matches(['"', '\''])))
            .filter(|column| length(column, puzzle) > 2 * size)
            .collect();
        // Long columns that are no whole grids are either parts of one, or a fault in the puzzle.
        let parts = grids.iter().all(|column| column.chars().count() <= size * size / 2);
        let found = length(text, puzzle);
        if !parts {
            grids.sort_by_key(|column| is_answer(column, puzzle));
            let answer = grids.get(1).filter(|column| is_answer(column, puzzle));
            records.push(Record {
                line,
                puzzle: grids[0].into(),
                answer: answer.map(|&a| a.into()),
            });
            missing = 0;
        } else if found > 2 * size {
            records.push(Record { line, puzzle: text.into(), answer: None });
            missing = 0;
        } else if let (1.., Some(record)) = (missing, records.last_mut())
            && (found > 0 || maze && text.is_empty())
        {
            record.puzzle = format!("{}\n{text}", record.puzzle);
            missing -= 1;
        } else if found + 1 >= size || maze && found > 0 && !text.trim().is_empty() {
            records.push(Record { line, puzzle: text.into(), answer: None });
            missing = size - 1;
        } else if text.contains(char::is_alphanumeric) {
            skipped.push(line);
            missing = 0;
        }
    }
    // A table's empty rows look like rows of blanks, but make no grid.
    let is_empty = |text: &str| text.chars().all(|char| ",;\t\n\"".contains(char));
    records
        .retain(|record| !is_empty(&record.puzzle) || grid::read(&record.puzzle, puzzle).is_ok());
    PuzzleFile { records, skipped_lines: skipped }
}

/// The cells in a text, unless it is mostly something else. A slip or two must not hide a puzzle.
fn length(text: &str, puzzle: &Puzzle) -> usize {
    let cells = grid::cells(text, text.contains(['.', '_']), puzzle);
    let foreign = cells.iter().filter(|&&cell| puzzle.token(cell).is_none()).count();
    if 4 * foreign <= cells.len() { cells.len() } else { 0 }
}

fn is_answer(text: &str, puzzle: &Puzzle) -> bool {
    match puzzle.task() {
        Task::Maze => text.contains('o'),
        _ => !grid::cells(text, true, puzzle).contains(&'.'),
    }
}
