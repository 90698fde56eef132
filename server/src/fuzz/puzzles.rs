//! Fuzzes the readers of puzzles and of files of puzzles.

use std::fs;
use std::sync::LazyLock;

use gyre_engine::{Checkpoint, Puzzle};
use serde_json::json;

use super::{FuzzTarget, Validation};
use crate::cli::solve::file;
use crate::service::grid;

/// Checks that any grid that can be read has the model's size, that a valid one survives being
/// written and read again, and that any answer to it can be judged. An input's first byte chooses
/// the kind of puzzle, and the rest is a file's text.
pub const PUZZLE: FuzzTarget = FuzzTarget { name: "puzzle", property: check_file, seeds };

struct PuzzleKind {
    task: &'static str,
    size: usize,
    vocab_size: usize,
    /// Files with valid puzzles. The first has a puzzle and its solution.
    files: &'static [&'static str],
}

const KINDS: [PuzzleKind; 3] = [
    PuzzleKind {
        task: "sudoku",
        size: 4,
        vocab_size: 6,
        files: &[
            "quiz,solution\n1.3..4.22..3.3.1,1234341221434321\n",
            "1.3.\r\n.4.2\r\n2..3\r\n.3.1\r\n",
            "Title\n1 _ | 3 _\n_ 4 | _ 2\n----+----\n2 _ | _ 3\n_ 3 | _ 1\n\n1030040220030301",
            "1,,3,\n,4,,2\n2,,,3\n\"\",\"3\",\"\",\"1\"",
            "\u{feff}│1·│3·│\n│·4│·2│\n├──┼──┤\n│2·│·3│\n│·3│·1│",
            "[[1,0,3,0],[0,4,0,2],[2,0,0,3],[0,3,0,1]]",
        ],
    },
    PuzzleKind {
        task: "sudoku",
        size: 9,
        vocab_size: 11,
        files: &["\
            1.3.5.7.9.5.7.9.2.7.9.2.4.6.3.5.7.9.5.7.9.2.4.9.2.4.6.3.5.7.9.2.7.9.2.4.9.2.4.6.8 \
            123456789456789123789123456234567891567891234891234567345678912678912345912345678"],
    },
    PuzzleKind {
        task: "maze",
        size: 4,
        vocab_size: 6,
        files: &[
            "S..###.###G#####,Soo###o###G#####\nS..G############\tSooG############",
            "S  #\n##\n#  #\n##G#\n",
            "Title\ns..█\n██.█\n█..█\nE.██\n\nS\n\n\n###G",
            "S,,,#\n#,#,,#\n#,,,#\n#,G,#,#",
        ],
    },
];

static PUZZLES: LazyLock<[Puzzle; KINDS.len()]> = LazyLock::new(|| {
    KINDS.map(|PuzzleKind { task, size, vocab_size, .. }| {
        let folder = tempfile::tempdir().unwrap();
        let config = json!({"model_type": "trm", "task": task, "vocab_size": vocab_size,
            "seq_len": size * size, "hidden_size": 16, "num_heads": 2, "L_layers": 1,
            "H_cycles": 1, "L_cycles": 1, "pos_encodings": "rope", "halt_max_steps": 1});
        fs::write(folder.path().join("config.json"), config.to_string()).unwrap();
        Checkpoint::open(folder.path(), None).unwrap().info().puzzle.clone().unwrap()
    })
});

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (index, kind) in (0..).zip(KINDS) {
        seeds.extend(kind.files.iter().map(|text| [&[index], text.as_bytes()].concat()));
    }
    seeds
}

fn check_file(input: &[u8]) -> Validation {
    let (&kind, text) = input.split_first().ok_or("no kind of puzzle")?;
    let puzzle = &PUZZLES[usize::from(kind) % PUZZLES.len()];
    let text = String::from_utf8_lossy(text);
    // A request's `puzzle` is read as one grid, and a file as any number of them.
    let mut validation = check_grid(&text, None, puzzle);
    for record in file::read(&text, puzzle).records {
        validation = check_grid(&record.puzzle, record.answer.as_deref(), puzzle).or(validation);
    }
    validation
}

fn check_grid(text: &str, answer: Option<&str>, puzzle: &Puzzle) -> Validation {
    let tokens = grid::read(text, puzzle)?;
    assert_eq!(tokens.len(), puzzle.tokens());
    puzzle.check(&tokens).map_err(|error| error.to_string())?;
    assert_eq!(grid::read(&grid::write(&tokens, puzzle), puzzle).as_ref(), Ok(&tokens));
    if let Some(answer) = answer {
        let verdict = puzzle.judge(&tokens, &grid::read(answer, puzzle)?);
        if !verdict.valid {
            return Err("the answer does not solve the puzzle".into());
        }
    }
    Ok(())
}
