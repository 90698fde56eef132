//! `gyre convert`: folds a plain model into a looped one.

use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::Result;
use gyre_models::convert::{FoldConfig, FoldLoss, SharedInit};

use super::model_args::ModelArgs;
use crate::hub::Purpose;
use crate::loader::FoundModel;
use crate::progress::Progress;

/// The rank that `--rank full` stands for. The fold lowers it to the least that loses nothing.
const FULL_RANK: usize = usize::MAX;

#[derive(clap::Args)]
pub(crate) struct Convert {
    #[command(flatten)]
    model: ModelArgs,

    /// A new or empty folder for the result
    output: PathBuf,

    /// Times that the shared layers run; it must divide the model's layers
    #[arg(long, env = "GYRE_LOOPS", value_name = "N")]
    loops: usize,

    /// The rank of each loop's adapters: 0 for none, or full to keep the model's output
    #[arg(long, env = "GYRE_RANK", value_name = "N|full", default_value = "0", value_parser = parse_rank)]
    rank: usize,

    /// What the shared layers start from [default: stepwise at rank 0, or else average]
    #[arg(long, env = "GYRE_INIT")]
    init: Option<InitArg>,

    /// Let each loop keep its own norms and biases, as --rank full does
    #[arg(long, env = "GYRE_PER_LOOP_VECTORS", value_parser = clap::builder::BoolishValueParser::new())]
    per_loop_vectors: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum InitArg {
    /// Layers at even steps, from the first to the last
    Stepwise,
    /// The mean of the layers that each replaces
    Average,
    /// The first layers
    Lower,
}

fn parse_rank(text: &str) -> Result<usize, &'static str> {
    if text == "full" {
        Ok(FULL_RANK)
    } else {
        text.parse().or(Err("expected a whole number, or full"))
    }
}

impl Convert {
    pub(super) fn run(self) -> Result<()> {
        let Self { model, output, loops, rank, init, per_loop_vectors } = self;
        let init = match (init, rank) {
            (Some(InitArg::Stepwise), _) | (None, 0) => SharedInit::Stepwise,
            (Some(InitArg::Average) | None, _) => SharedInit::Average,
            (Some(InitArg::Lower), _) => SharedInit::Lower,
        };
        let fold = FoldConfig {
            loops,
            init,
            rank,
            per_loop_vectors: per_loop_vectors || rank == FULL_RANK,
        };

        let model = FoundModel::find(&model.read()?, Purpose::Load)?;
        fold.check(model.describe()?.info(), &output)?;
        model.fetch_tokenizer()?;
        model.fetch_weights()?;

        let progress = Progress::timed("folding");
        let losses =
            fold.write(model.source(), &output, &move |done, total| progress.set(done, total))?;
        let summary = summary(&losses);
        Ok(writeln!(io::stdout(), "Wrote {}, with {loops} loops.\n{summary}", output.display())?)
    }
}

/// Tells the user whether the folded model is usable as it is, and if not, why.
fn summary(losses: &[FoldLoss]) -> String {
    if losses.is_empty() {
        return "The fold is exact: at full depth it gives the source's output, up to rounding."
            .into();
    } else if losses.contains(&FoldLoss::Rank) {
        return "At this rank the model needs further training to be usable (the paper trained on \
                15 to 60 billion tokens). Only --rank full keeps the source's output."
            .into();
    }
    let causes = losses.iter().map(|loss| match loss {
        FoldLoss::SharedVector(name) => {
            format!("\n- its loops share {name}, in which the layers differ")
        }
        _ => "\n- attention is scaled by the shared layer's number".into(),
    });
    format!("The fold is not exact, and needs further training:{}", causes.collect::<String>())
}
