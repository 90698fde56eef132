//! The published solvers: what their files do not say, and where the hub has them.

use serde_json::{Map, Value, json};

/// The settings of a published solver, which `solver.preset` in `gyre.json` can name.
#[derive(Clone, Copy, Debug)]
pub(super) struct SolverPreset {
    pub(super) name: &'static str,
    /// `None` if the authors have published code but no weights.
    pub(super) published: Option<PublishedSolver>,
}

/// Where the hub has a solver's weights.
#[derive(Clone, Copy, Debug)]
pub struct PublishedSolver {
    /// The repository's id. Named alone, it stands for the first solver that is listed with it.
    pub repo: &'static str,
    /// The path of the weights in the repository.
    pub file: &'static str,
}

impl PublishedSolver {
    /// Every solver whose weights are on the hub.
    pub fn all() -> impl Iterator<Item = Self> {
        PRESETS.into_iter().filter_map(|preset| preset.published)
    }
}

pub(super) const PRESETS: [SolverPreset; 9] = [
    published("hrm-sudoku", "sapientinc/HRM-checkpoint-sudoku-extreme", "checkpoint"),
    published("hrm-maze", "sapientinc/HRM-checkpoint-maze-30x30-hard", "checkpoint"),
    published("trm-sudoku", "alphaXiv/trm-model-sudoku", "step_32550_sudoku_epoch50k"),
    published(
        "trm-sudoku-attention",
        "alphaXiv/trm-model-sudoku",
        "step_32550_sudoku_50k_epoch_attn_type",
    ),
    published("trm-maze", "alphaXiv/trm-model-maze", "maze_hard_step_32550"),
    published("eqr-sudoku", "locuslab/EqR-model", "sudoku-extreme/eqr.pth"),
    published("eqr-maze", "locuslab/EqR-model", "maze-unique/eqr.pth"),
    SolverPreset { name: "nano-sudoku", published: None },
    SolverPreset { name: "nano-maze", published: None },
];

const fn published(name: &'static str, repo: &'static str, file: &'static str) -> SolverPreset {
    SolverPreset { name, published: Some(PublishedSolver { repo, file }) }
}

impl SolverPreset {
    /// The `config.json` that the solver would have: TRM's settings, overridden by those of the
    /// puzzle, and then by the preset's own.
    pub(super) fn config(self) -> Map<String, Value> {
        let trm = json!({
            "model_type": "trm", "hidden_size": 512, "num_heads": 8, "L_layers": 2, "H_cycles": 3,
            "pos_encodings": "rope", "puzzle_emb_ndim": 512, "forward_dtype": "bfloat16",
        });
        let puzzle = if self.name.ends_with("maze") {
            json!({"task": "maze", "vocab_size": 6, "L_cycles": 4})
        } else {
            json!({"task": "sudoku", "vocab_size": 11, "L_cycles": 6})
        };
        let own = match self.name {
            "hrm-sudoku" | "hrm-maze" => json!({
                "model_type": "hrm", "H_layers": 4, "L_layers": 4, "H_cycles": 2, "L_cycles": 2,
            }),
            "trm-sudoku" => json!({"mlp_t": true}),
            "eqr-sudoku" => json!({"model_type": "eqr", "mlp_t": true}),
            "eqr-maze" => json!({
                "model_type": "eqr", "hidden_size": 128, "L_layers": 1, "puzzle_emb_ndim": 128,
            }),
            "nano-sudoku" => json!({
                "model_type": "nano_trm", "mlp_t": true, "vocab_size": 12, "puzzle_emb_ndim": 0,
            }),
            "nano-maze" => json!({"model_type": "nano_trm"}),
            _ => json!({}),
        };
        [trm, puzzle, own].iter().filter_map(Value::as_object).flat_map(Map::clone).collect()
    }
}
