//! Checks of a single setting. Each refusal names the setting as `field`.

use std::fmt::Display;
use std::ops::RangeInclusive;

use crate::Refusal;

/// Returns `value` if it is in `range`, and refuses it otherwise.
pub(crate) fn within<T: PartialOrd + Display>(
    field: &'static str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<T, Refusal> {
    if range.contains(&value) {
        return Ok(value);
    }
    let (min, max) = (range.start(), range.end());
    let supported = if min == max { format!("only {min}") } else { format!("{min} to {max}") };
    let reason = format!("{value} is out of range; this model supports {supported}");
    Err(Refusal::invalid(field, reason))
}

/// Returns `value` if it is one of `supported`, and refuses it otherwise. `hint` is appended to the
/// refusal's list of supported values.
pub(crate) fn among<T: PartialEq + Display>(
    field: &'static str,
    value: T,
    supported: &[T],
    hint: &str,
) -> Result<T, Refusal> {
    if supported.contains(&value) {
        return Ok(value);
    }
    let supported = comma_separated(supported);
    let reason = format!("`{value}` cannot be used here; this model supports {supported}{hint}");
    Err(Refusal::invalid(field, reason))
}

/// Refuses a setting that `is_set`, unless its `requirement` `is_met`.
pub(crate) fn refuse_unless(
    field: &'static str,
    is_set: bool,
    is_met: bool,
    requirement: &str,
) -> Result<(), Refusal> {
    if is_set && !is_met { Err(Refusal::needs(field, requirement)) } else { Ok(()) }
}

pub(super) fn comma_separated(items: &[impl Display]) -> String {
    items.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ")
}
