//! A binary search over counts.

/// The largest number from `min` to `max` that `fits`, given that `min` does.
pub(crate) fn largest_fitting(min: usize, max: usize, fits: impl Fn(usize) -> bool) -> usize {
    let mut fitting = min;
    let mut too_large = max + 1;
    while too_large - fitting > 1 {
        let middle = fitting.midpoint(too_large);
        if fits(middle) {
            fitting = middle;
        } else {
            too_large = middle;
        }
    }
    fitting
}
