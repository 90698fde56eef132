//! Checks and deserialisers that several request fields share.

use std::fmt::Display;
use std::ops::RangeInclusive;

use schemars::JsonSchema;
use serde::{Deserialize, Deserializer};
use serde_json::Number;

use super::ServiceError;

/// Returns `value` if it is in `range`, and otherwise an error that names `field`.
pub(crate) fn check_range<T: PartialOrd + Display>(
    field: &str,
    value: T,
    range: RangeInclusive<T>,
) -> Result<T, ServiceError> {
    if range.contains(&value) {
        return Ok(value);
    }
    let (low, high) = range.into_inner();
    Err(ServiceError::invalid(field, format!("must be from {low} to {high}, not {value}")))
}

/// Refuses a list or a map that has more than `max_len` entries.
pub(super) fn check_len(field: &str, len: usize, max_len: usize) -> Result<(), ServiceError> {
    if len > max_len {
        let reason = format!("takes at most {max_len} entries, not {len}");
        return Err(ServiceError::invalid(field, reason));
    }
    Ok(())
}

/// Reads a 64-bit seed. Clients send both signed and unsigned ones, so a negative seed stands for
/// the unsigned number with the same bits.
pub(crate) fn parse_seed(number: &Number) -> Result<u64, ServiceError> {
    let seed = number.as_u64().or(number.as_i64().map(i64::cast_unsigned));
    seed.ok_or_else(|| ServiceError::invalid("seed", "must be a 64-bit integer"))
}

#[derive(Deserialize, JsonSchema)]
#[serde(untagged, expecting = "must be a string or a list of strings")]
pub(super) enum StringOrList {
    One(String),
    Many(Vec<String>),
}

pub(super) fn deserialize_string_or_list<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<Vec<String>, D::Error> {
    Ok(match StringOrList::deserialize(deserializer)? {
        StringOrList::One(string) => vec![string],
        StringOrList::Many(strings) => strings,
    })
}
