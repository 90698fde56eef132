//! Sets up the log, which goes to standard error as text or as JSON.

use std::io::{self, Write};

use tracing::Level;

#[derive(Clone, Copy, Default, clap::Args)]
#[command(next_help_heading = "Log")]
pub(crate) struct LogArgs {
    /// Lines of text, or a JSON object on each line
    #[arg(long, env = "GYRE_LOG_FORMAT", value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,

    /// The least that is logged; each request has a line at info
    #[arg(long, env = "GYRE_LOG_LEVEL", value_name = "LEVEL", default_value = "info")]
    log_level: LogLevel,
}

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Default, clap::ValueEnum)]
enum LogLevel {
    #[default]
    Info,
    Warn,
    Error,
}

/// Writes each log entry to standard error with its control characters escaped, so that text quoted
/// from a request or a file can neither forge a line nor command a terminal. The escapes are JSON's
/// `\uXXXX`, so they are valid in both log formats.
struct EscapingStderr;

impl Write for EscapingStderr {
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
    pub(crate) fn init_logging(self) {
        let level = match self.log_level {
            LogLevel::Info => Level::INFO,
            LogLevel::Warn => Level::WARN,
            LogLevel::Error => Level::ERROR,
        };
        let log = tracing_subscriber::fmt()
            .with_writer(|| EscapingStderr)
            .with_max_level(level)
            .with_target(false)
            .log_internal_errors(false);
        match self.log_format {
            LogFormat::Text => log.init(),
            LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
        }
    }

    /// Writes the error that ends a command, in the log's format.
    pub(crate) fn report_failure(self, message: &str) {
        match self.log_format {
            LogFormat::Text => _ = writeln!(io::stderr(), "error: {message}"),
            LogFormat::Json => tracing::error!("{message}"),
        }
    }
}
