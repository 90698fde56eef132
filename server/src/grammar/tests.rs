use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use serde_json::json;

use super::*;
use crate::text::testing::{byte_level, seeded, sentencepiece};
use crate::text::{ToolCallFormat, ToolFunction};

const VOCAB: usize = 262;

fn grammar(tokenizer: &Tokenizer, outline: &Outline) -> Arc<Grammar> {
    Compiler::new(VOCAB, Vec::new()).compile(tokenizer, outline).unwrap().unwrap()
}

fn answer(shape: &Shape, thought: Thought) -> Outline<'_> {
    Outline { thought, answer: Some(("answer", shape)), toolbox: None }
}

fn ids(words: &[u32]) -> Vec<u32> {
    (0..32 * words.len() as u32)
        .filter(|id| words[*id as usize / 32] >> (id % 32) & 1 == 1)
        .collect()
}

fn accepts(outline: &Outline, text: &str) -> bool {
    let tokenizer = byte_level();
    let (cursor, tokens) =
        (grammar(&tokenizer, outline).cursor(), tokenizer.encode(text, false).unwrap());
    (0..tokens.len()).all(|at| ids(&cursor.allowed(&tokens[..at]).tokens).contains(&tokens[at]))
        && cursor.allowed(&tokens).complete
}

fn toolbox(format: ToolCallFormat) -> ToolSet {
    let parameters = json!({"properties": {"x": {"type": "integer"}}, "required": ["x"]});
    let functions = [("f".into(), ToolFunction { index: 0, parameters, strict: true })].into();
    ToolSet { format, functions, required: false, single: false }
}

#[test]
fn every_spelling_of_a_text_is_allowed() {
    let shape = Shape::Regex(" aé".into());
    let cursor = grammar(&sentencepiece(), &answer(&shape, Thought::None)).cursor();
    let after = |output: &[u32]| ids(&cursor.allowed(output).tokens);
    // The byte of a space, `▁` and `▁a`.
    assert_eq!(after(&[]), [0x20, 256, 259]);
    assert_eq!(after(&[256]), [0x61, 257]);
    assert_eq!(after(&[259, 0xc3]), [0xa9]);
    assert!(after(&[259, 0xc3, 0xa9]).is_empty() && cursor.allowed(&[259, 0xc3, 0xa9]).complete);
    assert_eq!(cursor.allowed(&[258]), Default::default());
    assert_eq!(after(&[259]), [0xc3]);
}

#[test]
fn a_thought_is_free_and_is_never_the_answer() {
    let shape = Shape::Regex("(?s:.*)!".into());
    for (thought, text, accepted) in [
        (Thought::Open, "hm</think>\n\nyes!", true),
        (Thought::Open, "hm!", false),
        (Thought::Optional, "<think>hm</think>\n\nyes!", true),
        (Thought::Optional, "<thin!", true),
        (Thought::Optional, "<think>hm!", false),
        (Thought::Optional, " <think>hm!", false),
        (Thought::None, "<think>hm!", true),
    ] {
        assert_eq!(accepts(&answer(&shape, thought), text), accepted, "{text:?}");
    }
}

#[test]
fn free_text_cannot_hold_a_wrong_call() {
    let hermes = "<tool_call>\n{\"name\": \"f\", \"arguments\": {\"x\": 1}}\n</tool_call>";
    let xml =
        "<tool_call>\n<function=f>\n<parameter=x>\n1\n</parameter>\n</function>\n</tool_call>";
    let llama = r#"{"name": "f", "parameters": {"x": 1}}"#;
    for (format, reply) in [
        (ToolCallFormat::Hermes, format!("So <tool\n{hermes}\n{hermes} done")),
        (ToolCallFormat::Xml, format!("<think>hm</think>\n\n{xml}")),
        (ToolCallFormat::Llama, llama.into()),
        (ToolCallFormat::Llama, format!("<|python_tag|>{llama}")),
    ] {
        let toolbox = toolbox(format);
        let outline = Outline { thought: Thought::Optional, answer: None, toolbox: Some(&toolbox) };
        assert!(accepts(&outline, &reply) && accepts(&outline, "No {call} <here"), "{reply}");
        assert!(!accepts(&outline, &reply.replace('1', "true")), "{reply}");
    }
}

#[test]
fn an_answer_may_begin_as_a_call_does() {
    let (toolbox, shape) = (
        toolbox(ToolCallFormat::Llama),
        Shape::Json(json!({"required": ["name"], "type": "object"})),
    );
    let outline = Outline { toolbox: Some(&toolbox), ..answer(&shape, Thought::None) };
    for reply in [r#"{"name": "f", "parameters": {"x": 1}}"#, r#"{"name": "fun"}"#, r#"{"name":1}"#]
    {
        assert!(accepts(&outline, reply), "{reply}");
    }
}

#[test]
fn withdrawn_tokens_leave_no_trace() {
    let list = json!({"type": "array", "items": {"anyOf": [{"type": "integer"}, {"enum": ["a", "ab"]}, {"$ref": "#"}]}});
    let (json, regex) = (Shape::Json(list), Shape::Regex("(a|12){1,3} ?".into()));
    let toolbox = ToolSet { required: true, ..toolbox(ToolCallFormat::Hermes) };
    let calls = Outline { thought: Thought::None, answer: None, toolbox: Some(&toolbox) };
    let outlines = [answer(&json, Thought::None), answer(&regex, Thought::Optional), calls];
    for grammar in outlines.map(|outline| grammar(&byte_level(), &outline)) {
        let moves = vec((prop::option::weighted(0.15, 1..4usize), any::<Index>()), 0..120);
        proptest!(ProptestConfig { cases: 20, ..seeded() }, |(moves in moves)| {
            let (cursor, mut output) = (grammar.cursor(), Vec::new());
            for (back, pick) in moves {
                let allowed = cursor.allowed(&output);
                prop_assert_eq!(&allowed, &grammar.cursor().allowed(&output));
                let tokens = ids(&allowed.tokens);
                prop_assert!(allowed.complete || !tokens.is_empty());
                match back {
                    None if !tokens.is_empty() => output.push(*pick.get(&tokens)),
                    _ => output.truncate(output.len().saturating_sub(back.unwrap_or(1))),
                }
            }
        });
    }
}
