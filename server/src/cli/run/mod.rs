//! `gyre run`: generation in the terminal. Only the model's answer goes to standard output.

mod args;
mod reply;
mod screen;
mod session;
mod status;

use anyhow::{Result, bail};
use gyre_engine::Search;
use tokio::runtime::Builder;

use self::args::GenerationArgs;
use self::session::TerminalSession;
use super::load::LoadArgs;
use super::solve::{self, SearchArgs};
use crate::service::{ChatMessage, ModelKind, PuzzleSolver, ServedModel};

#[derive(clap::Args)]
pub(crate) struct RunCommand {
    #[command(flatten)]
    load: LoadArgs,

    /// The text to complete. Without it, each line of input is a turn of a chat. On a model that
    /// solves puzzles: a puzzle, or a file of them, which without it is the input
    #[arg(help_heading = None::<&str>)]
    prompt: Option<String>,

    #[command(flatten)]
    generation: GenerationArgs,

    #[command(flatten)]
    search: SearchArgs,
}

impl RunCommand {
    pub(super) fn run(mut self) -> Result<()> {
        let (served, observer) = self.load.served()?;
        let search = self.search.into_search();
        let model = match (PuzzleSolver::from_served(&served), &served) {
            (Some(solver), _) => {
                let solve_params = self.generation.into_solve_params(search)?;
                return solve::run(solver, self.prompt.as_deref(), &solve_params);
            }
            (None, ServedModel::Language(model)) if search == Search::default() => model.clone(),
            _ => bail!("the flags for solving need a model that solves puzzles"),
        };
        let system = self.generation.system.as_deref().map(ChatMessage::system);
        let template_kwargs = self.generation.chat_template_kwargs.take();
        let is_chat = self.generation.chat
            || system.is_some()
            || template_kwargs.is_some()
            || (self.prompt.is_none() && model.chat_template().is_some());
        let mut session = TerminalSession {
            runtime: Builder::new_multi_thread().worker_threads(1).enable_time().build()?,
            model,
            observer,
            template_kwargs: *template_kwargs.unwrap_or_default(),
            params: self.generation.into_request_params(),
            num_system_messages: usize::from(system.is_some()),
            history: is_chat.then(|| system.into_iter().collect()),
        };
        session.warn_of_settings();
        match self.prompt {
            Some(prompt) => session.run_turn(&prompt),
            None => session.converse(),
        }
    }
}
