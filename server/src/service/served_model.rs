//! The two kinds of model that a server can hold, and how a route asks for one of them.

use std::sync::Arc;

use anyhow::Context;

use super::{LanguageModel, ModelInstance, PuzzleSolver, TextAssets};

/// A loaded model, sorted by the kind of request that it answers.
pub(crate) enum ServedModel {
    Language(Arc<LanguageModel>),
    Solver(Arc<PuzzleSolver>),
}

impl ServedModel {
    /// A model that has no tokenizer, and so no `text_assets`, must be a puzzle solver.
    pub(crate) fn new(
        instance: ModelInstance,
        text_assets: Option<TextAssets>,
    ) -> anyhow::Result<Self> {
        let instance = Arc::new(instance);
        Ok(match text_assets {
            Some(text_assets) => Self::Language(LanguageModel::new(instance, text_assets)?.into()),
            None => {
                Self::Solver(PuzzleSolver::new(&instance).context("the model has no tokenizer")?)
            }
        })
    }

    pub(crate) fn instance(&self) -> &ModelInstance {
        match self {
            Self::Language(model) => model,
            Self::Solver(solver) => solver,
        }
    }

    /// The context length that the server advertises for this model.
    pub(crate) fn usable_context(&self) -> usize {
        match self {
            Self::Language(model) => model.usable_context(),
            Self::Solver(solver) => solver.engine.capacity().usable_context,
        }
    }
}

/// The kind of model that a route needs: a [`LanguageModel`] or a [`PuzzleSolver`].
pub(crate) trait ModelKind: Send + Sync + 'static {
    /// What error messages call this kind.
    const NAME: &str;

    /// The served model as this kind, or `None` if it cannot answer such requests.
    fn from_served(served: &ServedModel) -> Option<&Arc<Self>>;
}

impl ModelKind for LanguageModel {
    const NAME: &str = "language model";

    fn from_served(served: &ServedModel) -> Option<&Arc<Self>> {
        match served {
            ServedModel::Language(model) => Some(model),
            ServedModel::Solver(_) => None,
        }
    }
}

impl ModelKind for PuzzleSolver {
    const NAME: &str = "puzzle solver";

    fn from_served(served: &ServedModel) -> Option<&Arc<Self>> {
        match served {
            ServedModel::Language(model) => model.solver.as_ref(),
            ServedModel::Solver(solver) => Some(solver),
        }
    }
}
