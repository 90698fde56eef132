//! How much memory a JSON body takes once it is parsed, worked out without building anything.
//!
//! That depends on its shape far more than on its size: `0,` is 2 bytes of a body, and 72 in a tree.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::Value;

/// The structs that any request is read into.
const REQUEST_BYTES: usize = 8 << 10;
/// An object's entry: its hash, its key, its value and its place in the index.
const ENTRY_BYTES: usize = 128;
/// The least that the allocator takes for a string.
const STRING_OVERHEAD_BYTES: usize = 32;
/// How many times over a string may be held: in the tree, in typed fields, in a template's
/// variables and output, and as token ids.
const STRING_COPIES: usize = 12;
/// How many times over an object or a list may be held, if it is on its way to a chat template.
const TREE_COPIES: usize = 6;
/// The fields that may be long lists of token ids, which are read straight from the tree.
const TOKEN_FIELDS: [&str; 4] = ["prompt", "tokens", "completion", "suffix"];
/// A token id outside the tree, with its copies.
const TOKEN_ID_BYTES: usize = 12;

/// Enough bytes to parse `json` and validate its request. If it is malformed, this counts what is
/// built before the parser finds that out.
pub(super) fn parse_cost(json: &[u8]) -> usize {
    let mut bytes = REQUEST_BYTES;
    let tally = Tally { bytes: &mut bytes, place: Place::Root };
    tally.deserialize(&mut serde_json::Deserializer::from_slice(json)).ok();
    bytes
}

#[derive(Clone, Copy, PartialEq)]
enum Place {
    Root,
    /// Within one of [`TOKEN_FIELDS`].
    TokenField,
    /// A tool call's `arguments`, a string that is parsed as JSON in its turn.
    Arguments,
    Other,
}

/// Adds the cost of one JSON value to `bytes`.
struct Tally<'a> {
    bytes: &'a mut usize,
    place: Place,
}

impl Tally<'_> {
    fn at(&mut self, place: Place) -> Tally<'_> {
        Tally { bytes: self.bytes, place }
    }

    /// Counts the item of this index in a list or an object, whose room doubles when it is full.
    fn add_item(&mut self, index: usize, item_bytes: usize) {
        let capacity = |len: usize| if len == 0 { 0 } else { len.next_power_of_two().max(4) };
        let copies = if self.place == Place::TokenField { 1 } else { TREE_COPIES };
        *self.bytes += (capacity(index + 1) - capacity(index)) * item_bytes * copies;
    }

    fn add_string(&mut self, text: &str) {
        *self.bytes += STRING_OVERHEAD_BYTES * TREE_COPIES + text.len() * STRING_COPIES;
    }
}

impl<'de> DeserializeSeed<'de> for Tally<'_> {
    /// The place of the value that follows, if this value is an object's key.
    type Value = Place;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Place, D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Tally<'_> {
    type Value = Place;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any JSON")
    }

    fn visit_unit<E: Error>(self) -> Result<Place, E> {
        Ok(Place::Other)
    }

    fn visit_bool<E: Error>(self, _: bool) -> Result<Place, E> {
        Ok(Place::Other)
    }

    fn visit_i64<E: Error>(self, _: i64) -> Result<Place, E> {
        Ok(Place::Other)
    }

    fn visit_f64<E: Error>(self, _: f64) -> Result<Place, E> {
        Ok(Place::Other)
    }

    fn visit_u64<E: Error>(self, _: u64) -> Result<Place, E> {
        *self.bytes += TOKEN_ID_BYTES;
        Ok(Place::Other)
    }

    fn visit_str<E: Error>(mut self, text: &str) -> Result<Place, E> {
        self.add_string(text);
        if self.place == Place::Arguments {
            self.at(Place::Other).deserialize(&mut serde_json::Deserializer::from_str(text)).ok();
        }
        Ok(match text {
            "arguments" => Place::Arguments,
            _ if self.place == Place::Root && TOKEN_FIELDS.contains(&text) => Place::TokenField,
            _ => Place::Other,
        })
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Place, A::Error> {
        let place = if self.place == Place::TokenField { Place::TokenField } else { Place::Other };
        let mut index = 0;
        while items.next_element_seed(self.at(place))?.is_some() {
            self.add_item(index, size_of::<Value>());
            index += 1;
        }
        Ok(Place::Other)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Place, A::Error> {
        let key_place = if self.place == Place::Root { Place::Root } else { Place::Other };
        let mut index = 0;
        while let Some(place) = entries.next_key_seed(self.at(key_place))? {
            self.add_item(index, ENTRY_BYTES);
            entries.next_value_seed(self.at(place))?;
            index += 1;
        }
        Ok(Place::Other)
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn the_cost_follows_the_shape_of_a_body() {
        let cost = |body: Value| parse_cost(body.to_string().as_bytes());
        let zeros = json!(vec![0; 1 << 14]);
        let tree_bytes = size_of::<Value>() << 14;
        assert!((tree_bytes..2 * tree_bytes).contains(&cost(json!({"prompt": [zeros]}))));
        assert!(cost(json!({"messages": [{"prompt": zeros}]})) > 6 * tree_bytes);
        assert!(cost(json!({"messages": [{"arguments": zeros.to_string()}]})) > 6 * tree_bytes);
        assert!(cost(json!({"prompt": zeros.to_string()})) < tree_bytes / 2);

        let unclosed = format!("{{\"prompt\": {}", zeros.to_string().trim_end_matches(']'));
        assert!(parse_cost(unclosed.as_bytes()) > tree_bytes);
    }
}
