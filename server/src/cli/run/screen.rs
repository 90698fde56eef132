//! Writes a reply to standard output and standard error. On a terminal, a status line beneath the
//! text shows the progress while the model has nothing to print.

use std::io::{self, IsTerminal, Write};

use gyre_models::files::is_unprintable;
use indicatif::{ProgressBar, ProgressStyle};

#[derive(Clone, Copy)]
pub(super) enum OutputStream {
    Stdout,
    Stderr,
}

/// How long the status line stays.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum StatusDuration {
    /// The status goes when text begins. This suits text that comes steadily, token by token.
    UntilFirstText,
    /// The status stays to the end. This suits text that comes in bursts, with long waits between.
    WholeReply,
}

/// The output of one reply.
pub(super) struct Screen {
    /// `None` if standard error is no terminal, and once the status line has gone.
    status: Option<ProgressBar>,
    status_duration: StatusDuration,
    /// The text since the last line break. Redrawing the status line would erase it if it had been
    /// written, so until its line ends it is drawn as a part of the status instead.
    unfinished_line: Vec<(OutputStream, String)>,
}

impl Screen {
    pub(super) fn new(status_duration: StatusDuration) -> Self {
        let style = ProgressStyle::with_template("{msg}").expect("the template is valid");
        let status = Some(ProgressBar::no_length().with_style(style));
        Self {
            status: status.filter(|bar| !bar.is_hidden()),
            status_duration,
            unfinished_line: Vec::new(),
        }
    }

    pub(super) fn shows_status(&self) -> bool {
        self.status.is_some()
    }

    pub(super) fn set_status(&self, status: &str) {
        let Some(bar) = &self.status else { return };
        let line: String =
            self.unfinished_line.iter().map(|(_, text)| without_control_chars(text)).collect();
        bar.set_message(if line.is_empty() { status.into() } else { format!("{line}\n{status}") });
    }

    pub(super) fn print(&mut self, stream: OutputStream, text: &str) -> io::Result<()> {
        if text.is_empty() {
            return Ok(());
        }
        if self.status_duration == StatusDuration::UntilFirstText {
            self.end_status()?;
        }
        let Some(bar) = &self.status else { return write_model_text(stream, text) };
        let (whole_lines, rest) = text.split_at(text.rfind('\n').map_or(0, |at| at + 1));
        if !whole_lines.is_empty() {
            self.unfinished_line.push((stream, whole_lines.to_owned()));
            // The line that is about to be written must not be drawn again beneath itself.
            bar.set_message("");
            bar.suspend(|| write_pieces(&mut self.unfinished_line))?;
        }
        self.unfinished_line.push((stream, rest.to_owned()));
        Ok(())
    }

    /// Takes the status line off the screen, and writes the text that it has held back.
    pub(super) fn end_status(&mut self) -> io::Result<()> {
        if let Some(bar) = self.status.take() {
            bar.finish_and_clear();
        }
        write_pieces(&mut self.unfinished_line)
    }
}

fn write_pieces(pieces: &mut Vec<(OutputStream, String)>) -> io::Result<()> {
    pieces.drain(..).try_for_each(|(stream, text)| write_model_text(stream, &text))
}

/// Writes and flushes text that came from a model. A terminal gets it without control characters.
pub(super) fn write_model_text(stream: OutputStream, text: &str) -> io::Result<()> {
    fn write(mut out: impl Write + IsTerminal, text: &str) -> io::Result<()> {
        let text = if out.is_terminal() { &without_control_chars(text) } else { text };
        out.write_all(text.as_bytes())?;
        out.flush()
    }
    match stream {
        OutputStream::Stdout => write(io::stdout(), text),
        OutputStream::Stderr => write(io::stderr(), text),
    }
}

/// A terminal would obey the control characters that a model writes, so they become U+FFFD.
fn without_control_chars(text: &str) -> String {
    text.replace(|char| is_unprintable(char) && !"\n\t".contains(char), "\u{fffd}")
}
