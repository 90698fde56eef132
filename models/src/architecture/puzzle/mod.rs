//! The puzzles that a model may solve: their rules, and how their cells become tokens.

mod maze;
mod sudoku;

use crate::architecture::network::Network;
use crate::error::Result;
use crate::source::config::JsonConfig;

/// The keys of `gyre.json`'s `solver` that describe the puzzle.
const PUZZLE_KEYS: [&str; 4] = ["task", "size", "end_mark", "digits"];
const PADDING: u32 = 0;
const END_MARK: u32 = 1;

/// A kind of puzzle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Task {
    /// Cells are digits from `1`, and `.` is a blank.
    Sudoku,
    /// `#` is a wall and a space is open. The answer marks a shortest path from `S` to `G` with
    /// `o`.
    Maze,
}

impl Task {
    /// As `gyre.json` spells it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Sudoku => "sudoku",
            Self::Maze => "maze",
        }
    }
}

/// The puzzle that a model solves: a square grid, row by row.
#[derive(Clone, Debug)]
pub struct Puzzle {
    task: Task,
    size: usize,
    /// The side of the square of tokens that the model reads. The grid is its top left corner, and
    /// the rest is padding.
    side: usize,
    /// Whether the padding token below the grid's first column is an end mark.
    end_mark: bool,
    /// Each symbol that a cell may hold, with its token.
    symbols: Vec<(char, u32)>,
}

/// Why a grid is not a valid puzzle. The message names the cell, if one is at fault.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct PuzzleError(String);

/// Whether an answer solves its puzzle.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Verdict {
    /// The answer obeys the puzzle's rules, and keeps the givens.
    pub valid: bool,
    /// The answer has changed no cell that the puzzle fixes.
    pub keeps_givens: bool,
}

impl Puzzle {
    /// Takes the keys that describe the puzzle out of `gyre.json`'s `solver`.
    pub(crate) fn keys(solver: &mut JsonConfig) -> JsonConfig {
        solver.take(&PUZZLE_KEYS)
    }

    /// The puzzle of a recursive solver. `len` is the number of tokens in a grid, if the model
    /// fixes that.
    pub(crate) fn of_solver(
        keys: &JsonConfig,
        config: &JsonConfig,
        vocab_size: usize,
        len: Option<usize>,
    ) -> Result<Self> {
        keys.refuse(&["digits"])?;
        let source = if keys.has("task") || !config.has("task") { keys } else { config };
        if !source.has("task") {
            return Err(keys.error("task", "is needed: the model's files do not name its puzzle"));
        }
        let task = source.choice("task", "", &[("sudoku", Task::Sudoku), ("maze", Task::Maze)])?;
        let (size, side, symbols) = match task {
            Task::Sudoku => {
                // The vocabulary tells the size. It holds padding, perhaps an end mark, the blank
                // and the digits, so it has 2 or 3 tokens more than there are digits, and no two
                // sizes are that close.
                let fits = |&size: &usize| (size + 2..=size + 3).contains(&vocab_size);
                let size = sudoku::SIZES.into_iter().find(fits).ok_or_else(|| {
                    let problem = "is sudoku, but n x n cells take n + 2 or n + 3 tokens";
                    source.error("task", format_args!("{problem}, and the model has {vocab_size}"))
                })?;
                let blank = (vocab_size - size - 1) as u32;
                let padded = if blank == 2 && size < 9 { size + 2 } else { size };
                let side = len.map_or(padded, usize::isqrt);
                (keys.within("size", Some(size), size, size)?, side, sudoku::symbols(blank..))
            }
            Task::Maze if vocab_size <= maze::SYMBOLS.len() => {
                let problem =
                    format_args!("is maze, which takes 6 tokens, but the model has {vocab_size}");
                return Err(source.error("task", problem));
            }
            Task::Maze => {
                let size = keys.within("size", Some(len.map_or(30, usize::isqrt)), 2, 100)?;
                (size, len.map_or(size, usize::isqrt), maze::SYMBOLS.into_iter().zip(1..).collect())
            }
        };
        if let Some(len) = len.filter(|&len| side < size || side * side != len) {
            let problem = format_args!("is {size}, but the model takes grids of {len} tokens");
            return Err(keys.error("size", problem));
        }
        let mut symbols: Vec<_> = symbols;
        symbols.retain(|&(_, token)| (token as usize) < vocab_size);
        let end_mark = keys.flag("end_mark", false)? && side > size;
        Ok(Self { task, size, side, end_mark, symbols })
    }

    /// The puzzle of a masked-diffusion model, whose mask stands for a blank.
    fn of_denoiser(keys: &JsonConfig, vocab_size: usize, mask: u32) -> Result<Self> {
        keys.refuse(&["end_mark"])?;
        keys.get::<String>("task", None)?;
        let task = keys.choice("task", "", &[("sudoku", Task::Sudoku)])?;
        let digits: Vec<u32> = keys.get("digits", None)?;
        let size = digits.len();
        let distinct = |(index, &token): (usize, &u32)| {
            (token as usize) < vocab_size && token != mask && !digits[..index].contains(&token)
        };
        if !sudoku::SIZES.contains(&size) || !digits.iter().enumerate().all(distinct) {
            let problem =
                "must list 4, 6 or 9 different tokens of the model, none of them its mask";
            return Err(keys.error("digits", problem));
        }
        keys.within("size", Some(size), size, size)?;
        let symbols = sudoku::symbols([mask].into_iter().chain(digits));
        Ok(Self { task, size, side: size, end_mark: false, symbols })
    }

    /// The kind of puzzle.
    pub fn task(&self) -> Task {
        self.task
    }

    /// Cells in a row.
    pub fn size(&self) -> usize {
        self.size
    }

    /// The rows and the columns of a Sudoku's boxes.
    pub fn boxes(&self) -> Option<[usize; 2]> {
        (self.task == Task::Sudoku).then(|| sudoku::boxes(self.size))
    }

    /// Tokens in a grid, padding included.
    pub fn tokens(&self) -> usize {
        self.side * self.side
    }

    /// The index of each cell among a grid's [tokens](Self::tokens), row by row.
    pub fn places(&self) -> impl Iterator<Item = usize> + use<> {
        let Self { size, side, .. } = *self;
        (0..size * size).map(move |cell| cell / size * side + cell % size)
    }

    /// The token of a symbol.
    pub fn token(&self, symbol: char) -> Option<u32> {
        self.symbols.iter().find(|&&(known, _)| known == symbol).map(|&(_, token)| token)
    }

    fn symbol(&self, token: u32) -> Option<char> {
        self.symbols.iter().find(|&&(_, known)| known == token).map(|&(symbol, _)| symbol)
    }

    /// The tokens of a grid, or what is wrong with it.
    pub fn encode(&self, cells: &[char]) -> Result<Vec<u32>, PuzzleError> {
        let size = self.size;
        if cells.len() != size * size {
            let found = cells.len();
            let wanted = size * size;
            return Err(PuzzleError(format!(
                "it has {found} cells, but {size} x {size} takes {wanted}"
            )));
        }
        let mut tokens = vec![PADDING; self.tokens()];
        for (cell, (place, &symbol)) in self.places().zip(cells).enumerate() {
            tokens[place] = self.token(symbol).ok_or_else(|| {
                let known = match self.task {
                    Task::Sudoku => format!("a digit from 1 to {size} or a blank (`.`, `0`, `_`)"),
                    Task::Maze => "a wall (`#`), open (a space or `.`), `S` or `G`".into(),
                };
                PuzzleError(format!("{}: {symbol:?} is not {known}", cell_name(cell, size)))
            })?;
        }
        if self.end_mark {
            tokens[size * self.side] = END_MARK;
        }
        Ok(tokens)
    }

    /// The cells of a grid. A token that is no symbol reads as `.` in a Sudoku, and `?` in a maze.
    pub fn decode(&self, tokens: &[u32]) -> Vec<char> {
        let unknown = if self.task == Task::Sudoku { '.' } else { '?' };
        let symbol = |place| tokens.get(place).and_then(|&token| self.symbol(token));
        self.places().map(|place| symbol(place).unwrap_or(unknown)).collect()
    }

    /// Fails unless these tokens are a valid puzzle.
    pub fn check(&self, tokens: &[u32]) -> Result<(), PuzzleError> {
        if tokens.len() != self.tokens() {
            let found = tokens.len();
            let wanted = self.tokens();
            return Err(PuzzleError(format!(
                "it has {found} tokens, but the model takes {wanted}"
            )));
        }
        let mut cells = self.places().peekable();
        for (place, &token) in tokens.iter().enumerate() {
            let is_cell = cells.next_if_eq(&place).is_some();
            let is_valid = if is_cell { self.symbol(token).is_some() } else { token <= END_MARK };
            if !is_valid {
                let what = if is_cell { "a cell" } else { "padding" };
                let at = cell_name(place, self.side);
                return Err(PuzzleError(format!("{at}: token {token} is not {what}")));
            }
        }
        match self.task {
            Task::Sudoku => sudoku::check(&self.decode(tokens), self.size),
            Task::Maze => maze::check(&self.decode(tokens), self.size),
        }
        .map_err(PuzzleError)
    }

    /// Checks an answer against its puzzle.
    pub fn judge(&self, puzzle: &[u32], answer: &[u32]) -> Verdict {
        let puzzle = self.decode(puzzle);
        let answer = self.decode(answer);
        let keeps_givens = puzzle.iter().zip(&answer).all(|pair| match (self.task, pair) {
            (Task::Sudoku, ('.', _)) | (Task::Maze, (' ', 'o')) => true,
            (_, (given, found)) => given == found,
        });
        let valid = keeps_givens
            && match self.task {
                Task::Sudoku => sudoku::is_solved(&answer, self.size),
                Task::Maze => maze::is_solved(&answer, self.size),
            };
        Verdict { valid, keeps_givens }
    }
}

/// Gives a denoiser the puzzle that `gyre.json`'s `solver` names, if it names one.
pub(crate) fn attach(solver: &mut JsonConfig, network: &mut Network) -> Result<()> {
    let keys = Puzzle::keys(solver);
    if keys.is_empty() {
        return Ok(());
    }
    let Network::Diffusion(denoiser) = network else {
        return Err(keys.error("task", "needs a recursive solver or a masked-diffusion model"));
    };
    if denoiser.config.shift && denoiser.config.tokens.opening.is_none() {
        let problem = "needs a `diffusion.bos_token_id`, from which to predict the first cell";
        return Err(keys.error("task", problem));
    }
    let vocab_size = denoiser.transformer.shape.vocab_size;
    denoiser.puzzle = Some(Puzzle::of_denoiser(&keys, vocab_size, denoiser.config.tokens.mask)?);
    Ok(())
}

/// Names a cell for a message, with rows and columns counted from 1.
fn cell_name(cell: usize, size: usize) -> String {
    format!("row {}, column {}", cell / size + 1, cell % size + 1)
}
