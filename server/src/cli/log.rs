//! The log, on standard error.

use std::io::{self, Write};

use tracing::Level;

#[derive(Clone, Copy, Default, clap::Args)]
#[command(next_help_heading = "Log")]
pub(crate) struct LogArgs {
    /// Lines of text, or a JSON object on each line
    #[arg(long, env = "GYRE_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: Format,

    /// The least that is logged; each request has a line at info
    #[arg(long, env = "GYRE_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    log_level: Least,
}

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
enum Format {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum Least {
    #[default]
    Info,
    Warn,
    Error,
}

/// Standard error, for an entry at a time. Whatever text the entry quotes, it stays on one line and
/// means nothing to a terminal. The escapes are JSON's, so they suit both formats.
struct OneLine;

impl Write for OneLine {
    fn write(&mut self, entry: &[u8]) -> io::Result<usize> {
        let mut line = String::new();
        for char in String::from_utf8_lossy(entry).trim_end_matches('\n').chars() {
            if gyre_models::files::is_unprintable(char) {
                line += &format!("\\u{:04x}", u32::from(char));
            } else {
                line.push(char);
            }
        }
        line.push('\n');
        io::stderr().write_all(line.as_bytes()).map(|()| entry.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl LogArgs {
    pub(crate) fn start(self) {
        let level = match self.log_level {
            Least::Info => Level::INFO,
            Least::Warn => Level::WARN,
            Least::Error => Level::ERROR,
        };
        let log = tracing_subscriber::fmt()
            .with_writer(|| OneLine)
            .with_max_level(level)
            .with_target(false)
            .log_internal_errors(false);
        match self.log_format {
            Format::Text => log.init(),
            Format::Json => log.json().flatten_event(true).with_span_list(false).init(),
        }
    }

    /// The line with which a command fails.
    pub(crate) fn fail(self, message: &str) {
        match self.log_format {
            Format::Text => _ = writeln!(io::stderr(), "error: {message}"),
            Format::Json => tracing::error!("{message}"),
        }
    }
}
