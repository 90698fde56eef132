//! Progress bars on standard error. They show only on a terminal, and vanish when done.

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub(crate) struct Progress(ProgressBar);

impl Progress {
    /// A bar for reading a file. The first `done` bytes, as of a resumed download, do not count
    /// towards the speed.
    pub(crate) fn bytes(label: &str, done: u64, total: Option<u64>) -> Self {
        let template = match total {
            Some(_) => "{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}, {eta} left",
            None => "{msg} {bytes} {bytes_per_sec}",
        };
        let progress = Self::new(label, template);
        progress.set(done, total.unwrap_or(u64::MAX));
        progress.0.reset_eta();
        progress
    }

    /// A line that says what is being waited for.
    pub(crate) fn status(text: &str) -> Self {
        // The text may quote a remote server, which must not send control characters to a terminal.
        let progress = Self::new(&text.replace(char::is_control, " "), "{wide_msg}");
        progress.0.tick();
        progress
    }

    pub(crate) fn loading() -> Self {
        Self::new("loading", "{msg} {wide_bar} {percent}%")
    }

    pub(crate) fn counting(what: &str) -> Self {
        Self::new(what, "{wide_bar} {pos}/{len} {msg}")
    }

    /// A bar that estimates the time left, for work that goes at an even pace.
    pub(crate) fn timed(label: &str) -> Self {
        Self::new(label, "{msg} {wide_bar} {percent}%, {eta} left")
    }

    pub(crate) fn hidden() -> Self {
        Self(ProgressBar::hidden())
    }

    fn new(label: &str, template: &str) -> Self {
        let style = ProgressStyle::with_template(template).expect("the template is valid");
        let bar = ProgressBar::no_length().with_style(style).with_message(label.to_owned());
        Self(bar.with_finish(ProgressFinish::AndClear))
    }

    pub(crate) fn set(&self, done: u64, total: u64) {
        self.0.set_length(total);
        self.0.set_position(done);
    }

    pub(crate) fn advance(&self) {
        self.advance_by(1);
    }

    pub(crate) fn advance_by(&self, count: u64) {
        self.0.inc(count);
    }

    /// Takes the bar off the screen while `write` writes to it.
    pub(crate) fn suspend<T>(&self, write: impl FnOnce() -> T) -> T {
        self.0.suspend(write)
    }

    pub(crate) fn clear(&self) {
        self.0.finish_and_clear();
    }
}
