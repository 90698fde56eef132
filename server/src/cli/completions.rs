//! `gyre completions`: a script that teaches a shell the commands and their flags.

use std::io::{self, Write};

use anyhow::Result;
use clap::CommandFactory;
use clap_complete::Shell;

#[derive(clap::Args)]
pub(crate) struct CompletionsCommand {
    /// The shell that will read the script
    shell: Shell,
}

impl CompletionsCommand {
    pub(super) fn run(self) -> Result<()> {
        // The script goes to a buffer first, because clap_complete panics on a closed pipe.
        let mut script = Vec::new();
        clap_complete::generate(self.shell, &mut super::CliCommand::command(), "gyre", &mut script);
        Ok(io::stdout().write_all(&script)?)
    }
}
