//! Fuzzes the parser of tool calls.

use std::sync::Arc;

use serde_json::json;
use serde_json::value::RawValue;

use super::{FuzzTarget, Validation};
use crate::text::{ToolCallFormat, ToolCallParser, ToolFunction, ToolSet};

/// Checks that a reply has the same tool calls however it is split into pieces, that their
/// arguments are JSON objects, and that a reply without calls loses no text. An input's first byte
/// chooses the format, its second whether one call ends the reply, and the rest is the reply.
pub const TOOL_CALLS: FuzzTarget = FuzzTarget { name: "tool_calls", property: check_reply, seeds };

/// Each format, with replies that make calls in it.
const FORMATS: [(ToolCallFormat, &[&str]); 3] = [
    (
        ToolCallFormat::Hermes,
        &[
            r#"<tool_call>{"name": "f", "arguments": {"s": "a\"}é", "n": -1e3}}</tool_call>"#,
            r#"Yes. <tool_call> {"name":"f"} </tool_call> <tool_call>{"name":"f"}</tool_call> <to"#,
            r#"<tool_call>{"id": 1, "type": "function", "name": "f", "arguments": "{\"n\": [1]}"}"#,
        ],
    ),
    (
        ToolCallFormat::Xml,
        &[
            "<tool_call>\n<function=f>\n<parameter=s>\n1</parameter>\n</parameter>\n</function>",
            "Yes. <tool_call><function=f><parameter=n>1</parameter></function></tool_call> Done.",
            "<tool_call><function=f><parameter=e>None</parameter><parameter=x>True</parameter>\
             </function></tool_call>\n<tool_call><function=f></function></tool_call>",
        ],
    ),
    (
        ToolCallFormat::Llama,
        &[
            r#"{"name": "f", "parameters": {"s": "a", "n": null}}"#,
            r#"Yes. <|python_tag|>{"name": "f", "parameters": {}}; {"name":"f","arguments":{}}"#,
        ],
    ),
];

fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (format, (_, replies)) in (0..).zip(FORMATS) {
        for reply in replies {
            seeds.extend([0, 1].map(|single| [&[format, single], reply.as_bytes()].concat()));
        }
    }
    seeds
}

fn check_reply(input: &[u8]) -> Validation {
    let ([format, single_call], reply) = input.split_first_chunk().ok_or("no format")?;
    let reply = &*String::from_utf8_lossy(reply);
    let parameters = json!({"properties": {"s": {"type": "string"}, "n": {"type": "number"},
        "e": {"type": ["string", "null"], "enum": ["a", "null", null]}}});
    let tools = Arc::new(ToolSet {
        format: FORMATS[usize::from(*format) % FORMATS.len()].0,
        functions: [("f".into(), ToolFunction { index: 0, parameters, strict: false })].into(),
        call_required: false,
        single_call: single_call % 2 == 1,
    });

    let parse = |pieces: &mut dyn Iterator<Item = &str>| {
        let mut parser = ToolCallParser::new(tools.clone());
        let (text, calls): (String, Vec<_>) =
            pieces.map(|piece| parser.push(piece)).map(|new| (new.text, new.calls)).unzip();
        (text + &parser.finish(false), calls.concat())
    };
    let whole = parse(&mut [reply].into_iter());
    let char_by_char = parse(&mut reply.split_inclusive(|_| true));
    assert_eq!(char_by_char, whole);
    let (text, calls) = whole;
    if calls.is_empty() {
        assert_eq!(text, reply);
        return Err("the reply has no call".into());
    }
    for call in calls {
        // A `Value` could not hold all that is valid JSON, such as 1e999.
        assert!(serde_json::from_str::<&RawValue>(&call.arguments).is_ok(), "{call:?}");
        assert!(call.arguments.trim_start().starts_with('{'), "{call:?}");
    }
    Ok(())
}
