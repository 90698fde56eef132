use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::json;

use super::ToolCallFormat::{Hermes, Llama, Xml};
use super::*;
use crate::text::testing::{seeded, split_into_pieces};

fn parser(format: ToolCallFormat, single_call: bool) -> ToolCallParser {
    let parameters = json!({
        "$defs": {"unit": {"enum": ["1", "None"]}},
        "properties": {
            "s": {"type": "string"},
            "maybe": {"anyOf": [{"type": "string"}, {"type": "null"}]},
            "unit": {"anyOf": [{"$ref": "#/$defs/unit"}, {"type": "null"}]},
            "code": {"type": "string", "pattern": "^[0-9]+$"},
            "circle": {"$ref": "#/properties/circle"},
        },
    });
    let functions = [("f".into(), ToolFunction { index: 0, parameters, strict: false })].into();
    ToolCallParser::new(Arc::new(ToolSet { format, functions, call_required: false, single_call }))
}

/// Parses a whole reply. Returns its text, and the arguments of each of its calls.
fn parse(
    mut parser: ToolCallParser,
    pieces: &[impl AsRef<str>],
    is_truncated: bool,
) -> (String, Vec<String>) {
    let mut text = String::new();
    let mut arguments = Vec::new();
    for piece in pieces {
        let parsed = parser.push(piece.as_ref());
        text += &parsed.text;
        arguments.extend(parsed.calls.into_iter().map(|call| call.arguments));
    }
    (text + &parser.finish(is_truncated), arguments)
}

/// The text of a call to `f` whose parameter `s` has this value.
fn write_call(format: ToolCallFormat, value: &str) -> String {
    let arguments = json!({"s": value});
    match format {
        Hermes => {
            format!("<tool_call>\n{{\"name\": \"f\", \"arguments\": {arguments}}}\n</tool_call>")
        }
        Llama => format!("{{\"name\": \"f\", \"parameters\": {arguments}}}"),
        Xml => format!(
            "<tool_call>\n<function=f>\n<parameter=s>\n{value}\n</parameter>\n</function>\n</tool_call>"
        ),
    }
}

#[test]
fn calls_are_separated_from_text() {
    for (format, reply, text, calls) in [
        (Hermes, "A\n<tool_call>{\"name\":\"f\"}</tool_call>\nB ", "A\nB ", &["{}"][..]),
        (Hermes, r#"<tool_call>{"arguments":{"x":1e999},"name":"f"}"#, "", &[r#"{"x":1e999}"#]),
        (Hermes, r#"<tool_call>{"name":"f","arguments":"{\"x\":1}"}"#, "", &[r#"{"x":1}"#]),
        (Hermes, r#"<<tool_call><tool_call>{"name":"f"}</tool_call> "#, "<<tool_call>", &["{}"]),
        (
            Llama,
            r#" {"name":"f","parameters":{}}; {"name":"f","parameters":{}}"#,
            "",
            &["{}", "{}"],
        ),
        (
            Llama,
            r#"So <|python_tag|>{"type":"function","name":"f","parameters":{}}"#,
            "So",
            &["{}"],
        ),
        (Xml, "<tool_call><function=f><parameter=x>1</parameter></function>", "", &[r#"{"x": 1}"#]),
    ] {
        let (got, arguments) = parse(parser(format, false), &[reply], false);
        assert_eq!((&*got, arguments), (text, calls.iter().map(|&call| call.into()).collect()));
    }
}

#[test]
fn what_only_looks_like_a_call_is_text() {
    for (format, reply) in [
        (Hermes, "Write <tool_call> and </tool_call>, or <tool_"),
        (Hermes, r#" <tool_call>{"name": "unknown", "arguments": {}}</tool_call>"#),
        (Hermes, r#"<tool_call>{"name": "f", "arguments": [1]}</tool_call>"#),
        (Hermes, r#"<tool_call>{"name": "f", "arguments": {"x": }}</tool_call>"#),
        (Hermes, r#"<tool_call>{"name": "f", "arguments": {"x"#),
        (Hermes, r#"{"name": "f", "arguments": {}}"#),
        (Llama, r#"{"name": "f"}"#),
        (Llama, r#"{"name": "f", "parameters": {}, "description": "A function."}"#),
        (Llama, r#"Send {"name": "f", "parameters": {}}"#),
        (Xml, "<tool_call>\n<function=unknown>\n</function>\n</tool_call>"),
        (Xml, "<tool_call>\n<function=f>\nwords\n</function>\n</tool_call>"),
    ] {
        assert_eq!(parse(parser(format, false), &[reply], false), (reply.into(), vec![]));
    }
}

#[test]
fn a_bare_value_takes_the_type_of_its_parameter() {
    for (key, value, expected) in [
        ("s", "12", json!("12")),
        ("s", " \"null\"\n", json!(" \"null\"\n")),
        ("s", "None", json!("None")),
        ("maybe", "None", json!(null)),
        ("maybe", "true", json!("true")),
        ("unit", "1", json!("1")),
        ("unit", "None", json!("None")),
        ("unit", "null", json!(null)),
        ("code", "12", json!("12")),
        ("code", "\"12\"", json!("12")),
        ("circle", "True", json!(true)),
        ("other", "[1, {\"a\": 2.5}]", json!([1, {"a": 2.5}])),
        ("other", "two words", json!("two words")),
    ] {
        let reply = write_call(Xml, value).replace("=s>", &format!("={key}>"));
        let (_, arguments) = parse(parser(Xml, false), &[reply], false);
        assert_eq!(serde_json::from_str::<Value>(&arguments[0]).unwrap(), json!({key: expected}));
    }
}

#[test]
fn a_call_that_is_cut_off_leaks_no_markup() {
    for format in [Hermes, Xml, Llama] {
        let reply = write_call(format, "a") + "\n" + &write_call(format, "b");
        // A prefix shorter than this could be ordinary text, and is rightly released as such.
        let recognised = if format == Llama { r#"{"name": ""#.len() } else { OPEN_TAG.len() };
        for end in recognised..=reply.len() {
            assert_eq!(parse(parser(format, false), &[&reply[..end]], true).0, "");
        }
    }
    assert_eq!(parse(parser(Llama, false), &[r#"{"name": "Ada"#], true).0, r#"{"name": "Ada"#);
}

/// Each of these replies would take hours to parse if the parser rescanned the text that it holds.
#[test]
fn parsing_time_is_linear() {
    for (format, opening, unit) in [
        (Hermes, "<tool_call>{\"", "</tool_call>"),
        (Hermes, "", "<tool_call>{\""),
        (Hermes, "", " "),
        (Llama, "", "{"),
        (Xml, "<tool_call><function=f><parameter=s>\n", "</parameter>"),
        (Xml, "<tool_call><function=", "f"),
    ] {
        let pieces = [vec![opening], vec![unit; (1 << 20) / unit.len()]].concat();
        assert!(parse(parser(format, false), &pieces, false).0 == pieces.concat());
    }
}

const FORMATS: &[ToolCallFormat] = &[Hermes, Xml, Llama];

/// Texts made of whole calls and of pieces of their markup.
fn fragments() -> impl Strategy<Value = String> {
    let fragments = [
        "<tool_call>",
        "</tool_call>",
        "<tool",
        "<|python_tag|>",
        "<function=f>",
        "</function>",
        "<parameter=s>",
        "</parameter>",
        r#"{"name":"f","parameters":{"#,
        "}}",
        "}",
        "{",
        "\"",
        "\\",
        ";",
        "<",
        "\n",
        " ",
        "é",
    ];
    let calls = FORMATS.iter().map(|&format| write_call(format, "a"));
    let fragments: Vec<String> = fragments.into_iter().map(Into::into).chain(calls).collect();
    vec(select(fragments), 0..10).prop_map(|fragments| fragments.concat())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_split_into_pieces_gives_the_same_calls_and_loses_no_text(
        format in select(FORMATS),
        reply in fragments(),
        lengths in vec(0..20usize, 0..24),
        single_call: bool,
        is_truncated: bool,
    ) {
        let whole = parse(parser(format, single_call), &[&reply], is_truncated);
        prop_assert_eq!(&parse(parser(format, single_call), &split_into_pieces(&reply, &lengths), is_truncated), &whole);
        prop_assert!(!single_call || whole.1.len() < 2);
        prop_assert!(is_truncated || !whole.1.is_empty() || whole.0 == reply);
    }

    #[test]
    fn any_strings_survive_as_arguments(format in select(FORMATS), values in vec(fragments(), 1..4)) {
        // The XML format cannot hold a value that has the closing tag at the start of a line.
        let ends_early = |value: &String| format!("\n{value}").contains("\n</parameter>");
        let values: Vec<_> = values.into_iter().filter(|value| format != Xml || !ends_early(value)).collect();
        let reply: Vec<_> = values.iter().map(|value| write_call(format, value) + "\n").collect();
        let (text, arguments) = parse(parser(format, false), &reply, false);
        let parsed: Vec<Value> = arguments.iter().map(|text| serde_json::from_str(text).unwrap()).collect();
        prop_assert_eq!(parsed, values.iter().map(|value| json!({"s": value})).collect::<Vec<_>>());
        prop_assert_eq!(text, "");
    }
}
