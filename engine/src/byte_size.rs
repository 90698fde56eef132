//! Sizes in messages.

use std::fmt;

/// Shows a number of bytes as `--kv-cache-size` takes it: `768 KiB`, `2.67 GiB`.
#[derive(Clone, Copy)]
pub(crate) struct ByteSize(pub(crate) u64);

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
        let power = self.0.checked_ilog(1024).unwrap_or(0);
        let hundredths = (self.0 as f64 / 1024f64.powi(power as i32) * 100.0).round();
        write!(f, "{} {}", hundredths / 100.0, UNITS[power as usize])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_have_a_binary_unit_and_two_decimals_at_most() {
        let sizes = [0, 1023, 786_432, 2_869_305_346, u64::MAX];
        let shown = sizes.map(|bytes| ByteSize(bytes).to_string());
        assert_eq!(shown, ["0 B", "1023 B", "768 KiB", "2.67 GiB", "16 EiB"]);
    }
}
