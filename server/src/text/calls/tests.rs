use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use serde_json::json;

use super::ToolCallFormat::{Hermes, Llama, Xml};
use super::*;
use crate::text::testing::{cut, seeded};

fn parser(format: ToolCallFormat, single: bool) -> ToolCallParser {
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
    ToolCallParser::new(Arc::new(ToolSet { format, functions, required: false, single }))
}

/// The text, and each call's arguments.
fn parse(
    mut parser: ToolCallParser,
    pieces: &[impl AsRef<str>],
    cut: bool,
) -> (String, Vec<String>) {
    let (mut text, mut arguments) = (String::new(), Vec::new());
    for piece in pieces {
        let parsed = parser.push(piece.as_ref());
        text += &parsed.text;
        arguments.extend(parsed.calls.into_iter().map(|call| call.arguments));
    }
    (text + &parser.finish(cut), arguments)
}

/// A call with one string.
fn written(format: ToolCallFormat, value: &str) -> String {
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
fn calls_are_told_from_text() {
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
        let reply = written(Xml, value).replace("=s>", &format!("={key}>"));
        let (_, arguments) = parse(parser(Xml, false), &[reply], false);
        assert_eq!(serde_json::from_str::<Value>(&arguments[0]).unwrap(), json!({key: expected}));
    }
}

#[test]
fn a_call_that_is_cut_off_leaks_no_markup() {
    for format in [Hermes, Xml, Llama] {
        let reply = written(format, "a") + "\n" + &written(format, "b");
        // Until then, it could as well be text.
        let recognised = if format == Llama { r#"{"name": ""#.len() } else { OPEN.len() };
        for end in recognised..=reply.len() {
            assert_eq!(parse(parser(format, false), &[&reply[..end]], true).0, "");
        }
    }
    assert_eq!(parse(parser(Llama, false), &[r#"{"name": "Ada"#], true).0, r#"{"name": "Ada"#);
}

/// Any of these would take hours if the parser went back over what it holds.
#[test]
fn time_is_linear() {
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

fn scraps() -> impl Strategy<Value = String> {
    let scraps = [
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
    let calls = FORMATS.iter().map(|&format| written(format, "a"));
    let scraps: Vec<String> = scraps.into_iter().map(Into::into).chain(calls).collect();
    vec(select(scraps), 0..10).prop_map(|scraps| scraps.concat())
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn any_cutting_gives_the_same_calls_and_loses_no_text(
        format in select(FORMATS),
        reply in scraps(),
        lengths in vec(0..20usize, 0..24),
        single: bool,
        cut_off: bool,
    ) {
        let whole = parse(parser(format, single), &[&reply], cut_off);
        prop_assert_eq!(&parse(parser(format, single), &cut(&reply, &lengths), cut_off), &whole);
        prop_assert!(!single || whole.1.len() < 2);
        prop_assert!(cut_off || !whole.1.is_empty() || whole.0 == reply);
    }

    #[test]
    fn any_strings_survive_as_arguments(format in select(FORMATS), values in vec(scraps(), 1..4)) {
        // The one thing that the tags cannot hold.
        let ends_early = |value: &String| format!("\n{value}").contains("\n</parameter>");
        let values: Vec<_> = values.into_iter().filter(|value| format != Xml || !ends_early(value)).collect();
        let reply: Vec<_> = values.iter().map(|value| written(format, value) + "\n").collect();
        let (text, arguments) = parse(parser(format, false), &reply, false);
        let parsed: Vec<Value> = arguments.iter().map(|text| serde_json::from_str(text).unwrap()).collect();
        prop_assert_eq!(parsed, values.iter().map(|value| json!({"s": value})).collect::<Vec<_>>());
        prop_assert_eq!(text, "");
    }
}
