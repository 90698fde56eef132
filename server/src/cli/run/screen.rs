//! Writes a reply to standard output and standard error, beneath which a terminal shows a status
//! line for as long as there is waiting to do.

use std::io::{self, IsTerminal, Write};

use gyre_models::files::is_unprintable;
use indicatif::{ProgressBar, ProgressStyle};

#[derive(Clone, Copy)]
pub(super) enum Stream {
    Stdout,
    Stderr,
}

/// How long the status line stays.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum StatusSpan {
    /// For text that comes at a steady pace, and so shows its own progress.
    UntilFirstText,
    /// For text that comes in bursts, with long waits between them.
    WholeReply,
}

/// The output of one reply.
pub(super) struct Screen {
    /// `None` if standard error is no terminal, and once the status line has gone.
    status: Option<ProgressBar>,
    span: StatusSpan,
    /// The text since the last line break. Redrawing the status line would erase it if it had been
    /// written, so until its line ends it is drawn as a part of the status instead.
    unfinished_line: Vec<(Stream, String)>,
}

impl Screen {
    pub(super) fn new(span: StatusSpan) -> Self {
        let style = ProgressStyle::with_template("{msg}").expect("the template is valid");
        let status = Some(ProgressBar::no_length().with_style(style));
        Self { status: status.filter(|bar| !bar.is_hidden()), span, unfinished_line: Vec::new() }
    }

    pub(super) fn shows_status(&self) -> bool {
        self.status.is_some()
    }

    pub(super) fn set_status(&self, status: &str) {
        let Some(bar) = &self.status else { return };
        let line: String = self.unfinished_line.iter().map(|(_, text)| harmless(text)).collect();
        bar.set_message(if line.is_empty() { status.into() } else { format!("{line}\n{status}") });
    }

    pub(super) fn print(&mut self, stream: Stream, text: &str) -> io::Result<()> {
        if text.is_empty() {
            return Ok(());
        }
        if self.span == StatusSpan::UntilFirstText {
            self.end_status()?;
        }
        let Some(bar) = &self.status else { return show(stream, text) };
        let (whole_lines, rest) = text.split_at(text.rfind('\n').map_or(0, |at| at + 1));
        if !whole_lines.is_empty() {
            self.unfinished_line.push((stream, whole_lines.to_owned()));
            // The line that is about to be written must not be drawn again beneath itself.
            bar.set_message("");
            bar.suspend(|| show_all(&mut self.unfinished_line))?;
        }
        self.unfinished_line.push((stream, rest.to_owned()));
        Ok(())
    }

    /// Takes the status line off the screen, and writes the text that it has held back.
    pub(super) fn end_status(&mut self) -> io::Result<()> {
        if let Some(bar) = self.status.take() {
            bar.finish_and_clear();
        }
        show_all(&mut self.unfinished_line)
    }
}

fn show_all(pieces: &mut Vec<(Stream, String)>) -> io::Result<()> {
    pieces.drain(..).try_for_each(|(stream, text)| show(stream, &text))
}

/// Writes text that came from a model, at once.
pub(super) fn show(stream: Stream, text: &str) -> io::Result<()> {
    fn write(mut out: impl Write + IsTerminal, text: &str) -> io::Result<()> {
        let text = if out.is_terminal() { &harmless(text) } else { text };
        out.write_all(text.as_bytes())?;
        out.flush()
    }
    match stream {
        Stream::Stdout => write(io::stdout(), text),
        Stream::Stderr => write(io::stderr(), text),
    }
}

/// A terminal would obey the control characters that a model writes, so it gets none.
fn harmless(text: &str) -> String {
    text.replace(|char| is_unprintable(char) && !"\n\t".contains(char), "\u{fffd}")
}
