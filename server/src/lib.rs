//! gyre: an inference server for models that think by running the same weights again.
//!
//! `cli`, `http` and `grpc` are thin front ends of `service`, which validates a request, tokenises
//! it with `text`, runs it on the engine, and turns the engine's tokens back into text.
//!
//! This crate offers no interface to other programs: `gyre-engine` is the library.

mod budget;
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
mod os;
mod progress;
mod service;
mod text;
mod transport;

use std::process::ExitCode;
use std::{env, io};

use clap::Parser;

#[doc(hidden)]
pub fn main() -> ExitCode {
    // The server renders chat templates in a child process, which is this same binary.
    if env::args_os().nth(1).is_some_and(|argument| argument == text::RENDERER_ARGUMENT) {
        return text::run_renderer_process().map_or(ExitCode::FAILURE, |()| ExitCode::SUCCESS);
    }
    let command = cli::CliCommand::parse();
    let log = command.log_args();
    log.init_logging();
    match command.run() {
        Ok(()) => ExitCode::SUCCESS,
        // A closed pipe is no failure: the reader, such as `head`, has seen enough.
        Err(error) if error.downcast_ref().is_some_and(is_broken_pipe) => ExitCode::SUCCESS,
        Err(error) => {
            log.report_failure(&error_line(&error));
            ExitCode::FAILURE
        }
    }
}

fn is_broken_pipe(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::BrokenPipe
}

/// Joins an error and its causes into one line, leaving out any cause that the line already quotes.
/// A message may quote an untrusted file, so control characters become spaces.
fn error_line(error: &anyhow::Error) -> String {
    let mut line = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        if !line.contains(&cause) {
            line = format!("{line}: {cause}");
        }
    }
    line.replace(gyre_models::files::is_unprintable, " ")
}
