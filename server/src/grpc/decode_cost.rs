//! How much memory a protobuf message takes once it is decoded, worked out without decoding it.
//!
//! An empty string or message in a list is 2 bytes on the wire, and up to hundreds in memory. So
//! the cost follows the number of such fields. The wire does not tell a message from a string, so
//! every field is read as a message for as long as it can be, which can only overstate the cost.

use prost::encoding::{WireType, decode_key, decode_varint};

/// The structs that any request is read into.
const REQUEST_BYTES: usize = 8 << 10;
/// What each byte may become: tonic's copy of it, and a token id or a text with their copies.
const BYTE_COPIES: usize = 14;
/// The most that a string, a message or a map's entry takes, besides its bytes.
const FIELD_BYTES: usize = 384;
/// prost refuses messages that are nested deeper than this.
const MAX_DEPTH: usize = 100;

/// Enough bytes to decode `message` and validate its request.
pub(super) fn decode_cost(message: &[u8]) -> usize {
    REQUEST_BYTES + message.len() * BYTE_COPIES + count_delimited_fields(message, 0) * FIELD_BYTES
}

/// Counts the strings and messages at every depth, up to the first malformed field at each.
fn count_delimited_fields(mut message: &[u8], depth: usize) -> usize {
    let mut count = 0;
    while let Some((wire_type, contents)) = next_field(&mut message) {
        if wire_type == WireType::LengthDelimited && depth <= MAX_DEPTH {
            count += 1 + count_delimited_fields(contents, depth + 1);
        }
    }
    count
}

fn next_field<'a>(message: &mut &'a [u8]) -> Option<(WireType, &'a [u8])> {
    if message.is_empty() {
        return None;
    }
    let (_, wire_type) = decode_key(message).ok()?;
    let len = match wire_type {
        WireType::Varint => decode_varint(message).ok().map(|_| 0)?,
        WireType::LengthDelimited => decode_varint(message).ok()?.try_into().ok()?,
        WireType::ThirtyTwoBit => 4,
        WireType::SixtyFourBit => 8,
        WireType::StartGroup | WireType::EndGroup => 0,
    };
    Some((wire_type, message.split_off(..len)?))
}

#[cfg(test)]
mod tests {
    use prost::Message;
    use vllm_proto::generate_request::Prompt;
    use vllm_proto::{GenerateRequest, MediaItem};

    use super::*;

    #[test]
    fn empty_messages_cost_what_they_take_and_text_costs_little() {
        let media = vec![MediaItem::default(); 1000];
        let decoded_bytes = 2 * size_of_val(&media[..]);
        let request = GenerateRequest { media, ..Default::default() };
        assert!(decode_cost(&request.encode_to_vec()) >= decoded_bytes);

        let prompt = Some(Prompt::Text("The quick brown fox. ".repeat(10_000)));
        let message = GenerateRequest { prompt, ..Default::default() }.encode_to_vec();
        // Some of the text happens to read as fields.
        assert!(decode_cost(&message) < 2 * BYTE_COPIES * message.len());
    }
}
