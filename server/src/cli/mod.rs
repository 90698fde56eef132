//! The command line: a file for each command, and the flags that they share.

mod bench;
mod completions;
mod convert;
mod inspect;
mod load;
mod log;
mod model_args;
mod model_list;
mod pull;
mod run;
mod self_test;
mod serve;
mod signals;
pub(crate) mod solve;

/// Inference server for models that think by running the same weights again.
#[derive(clap::Parser)]
#[command(name = "gyre", version)]
pub(crate) enum CliCommand {
    /// Serve models over an OpenAI-compatible API
    Serve(serve::ServeCommand),
    /// Complete a prompt in the terminal, or chat if none is given
    Run(run::RunCommand),
    /// Download what serving a model needs, and print its folder
    Pull(pull::Pull),
    /// Print a model's stages, parameters and KV size, without loading its weights
    Inspect(inspect::Inspect),
    /// Fold a plain model into a looped one, with low-rank adapters for each loop
    Convert(convert::Convert),
    /// Measure speed and quality
    #[command(subcommand)]
    Bench(bench::BenchCommand),
    /// Check and time a device's kernels, for a report that can be pasted into a bug
    SelfTest(self_test::SelfTestCommand),
    /// Print a script that completes gyre's commands and flags in a shell
    Completions(completions::CompletionsCommand),
}

impl CliCommand {
    /// Only `gyre serve` has flags for the log. The other commands use the defaults.
    pub(crate) fn log_args(&self) -> log::LogArgs {
        if let Self::Serve(command) = self { command.log } else { log::LogArgs::default() }
    }

    pub(crate) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Serve(command) => command.run(),
            Self::Run(command) => command.run(),
            Self::Pull(command) => command.run(),
            Self::Inspect(command) => command.run(),
            Self::Convert(command) => command.run(),
            Self::Bench(command) => command.run(),
            Self::SelfTest(command) => command.run(),
            Self::Completions(command) => command.run(),
        }
    }
}

/// Parses a flag's value as the variant of an enum, by the name that it has in a JSON request.
fn parse_enum<T: serde::de::DeserializeOwned>(text: &str) -> serde_json::Result<T> {
    serde_json::from_value(text.into())
}

/// Parses a flag's value as JSON. The result is boxed to keep the `CliCommand` enum small.
fn parse_json<T: serde::de::DeserializeOwned>(text: &str) -> serde_json::Result<Box<T>> {
    serde_json::from_str(text)
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    use super::*;

    #[test]
    fn every_flag_has_an_environment_variable_of_the_same_name() {
        for command in CliCommand::command().get_subcommands() {
            for flag in command.get_arguments().filter(|argument| !argument.is_positional()) {
                let name = flag.get_long().unwrap().to_uppercase().replace('-', "_");
                assert_eq!(flag.get_env().unwrap(), &*format!("GYRE_{name}"));
            }
        }
    }
}
