//! gyre: an inference server for models that think by running the same weights again.
//!
//! `cli`, `http` and `grpc` are thin faces of `service`, which puts `text` on both sides of the engine.
//!
//! This crate offers no interface to other programs: `gyre-engine` is the library.

mod cli;
mod demos;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod grammar;
mod grpc;
mod http;
mod hub;
mod loader;
mod metrics;
mod progress;
mod service;
mod text;
mod transport;

use std::process::ExitCode;
use std::{env, io};

use clap::Parser;

#[doc(hidden)]
pub fn main() -> ExitCode {
    if env::args_os().nth(1).is_some_and(|argument| argument == text::RENDERER_ARGUMENT) {
        return text::run_renderer_process().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let command = cli::Command::parse();
    let log = command.log();
    log.start();
    match command.run() {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading our output has seen enough.
        Err(error) if error.downcast_ref().is_some_and(is_broken_pipe) => ExitCode::SUCCESS,
        Err(error) => {
            log.fail(&one_line(&error));
            ExitCode::FAILURE
        }
    }
}

fn is_broken_pipe(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::BrokenPipe
}

/// The error and its causes, less those that it quotes itself. They may quote a file, so its
/// control characters are blanked.
fn one_line(error: &anyhow::Error) -> String {
    let mut line = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    line.replace(gyre_models::files::is_unprintable, " ")
}
