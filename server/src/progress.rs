//! Progress bars on standard error. They show only on a terminal, and vanish when done.

use indicatif::{HumanBytes, ProgressBar, ProgressFinish, ProgressStyle};

/// A log gets a line for a download of this size, which may take a while.
const LARGE: u64 = 16 << 20;

pub(crate) struct Progress(ProgressBar);

impl Progress {
    pub(crate) fn download(name: &str, size: u64) -> Self {
        let progress = Self::new(name, "{msg} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec}");
        if progress.0.is_hidden() && size >= LARGE {
            tracing::info!("downloading {name} ({})", HumanBytes(size));
        }
        progress
    }

    pub(crate) fn loading() -> Self {
        Self::new("loading", "{msg} {wide_bar} {percent}%")
    }

    pub(crate) fn counting(what: &str) -> Self {
        Self::new(what, "{wide_bar} {pos}/{len} {msg}")
    }

    /// For work of an even pace, whose end can be foreseen.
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
        self.0.inc(1);
    }

    /// Takes the bar off the screen while `write` writes to it.
    pub(crate) fn suspend<T>(&self, write: impl FnOnce() -> T) -> T {
        self.0.suspend(write)
    }

    pub(crate) fn clear(&self) {
        self.0.finish_and_clear();
    }
}
