mod memory;
mod queue;

use std::sync::{Mutex, MutexGuard, PoisonError};

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::Index;
use serde_json::json;

use super::*;
use crate::budget::MemoryBudget;
use crate::text::ToolCallFormat;
use crate::text::testing::{byte_level, seeded, sentencepiece};

const VOCAB_SIZE: usize = 262;

/// All models share one cache, so the tests that evict from it or rely on it run one at a time.
fn lock_cache() -> MutexGuard<'static, ()> {
    static LOCK: Mutex<()> = Mutex::new(());
    LOCK.lock().unwrap_or_else(PoisonError::into_inner)
}

fn compiler(tokenizer: Tokenizer, budget: &Arc<MemoryBudget>) -> GrammarCompiler {
    GrammarCompiler::new(tokenizer.into(), VOCAB_SIZE, Vec::new(), budget.clone())
}

fn block_on<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(future)
}

fn grammar(tokenizer: Tokenizer, spec: GrammarSpec) -> Arc<Grammar> {
    let compiler = compiler(tokenizer, &MemoryBudget::unlimited());
    block_on(compiler.compile(&GrammarOrder::new(spec).unwrap())).unwrap()
}

fn answer(constraint: AnswerConstraint, think_block: ThinkBlock) -> GrammarSpec {
    GrammarSpec { think_block, answer: Some(("answer", constraint)), tools: None }
}

/// The tokens whose bits are set in a mask.
fn allowed_ids(mask: &[u32]) -> Vec<u32> {
    let is_set = |id: &u32| {
        let word = mask[(id / u32::BITS) as usize];
        word & (1 << (id % u32::BITS)) != 0
    };
    (0..u32::BITS * mask.len() as u32).filter(is_set).collect()
}

/// Whether a byte-level grammar allows each token of `text` in turn, and lets the reply end there.
fn accepts(grammar: &Arc<Grammar>, text: &str) -> bool {
    let matcher = grammar.new_constraint();
    let tokens = byte_level().encode(text, false).unwrap();
    let is_allowed =
        |at: usize| allowed_ids(&matcher.allowed(&tokens[..at]).tokens).contains(&tokens[at]);
    (0..tokens.len()).all(is_allowed) && matcher.allowed(&tokens).complete
}

fn tools(format: ToolCallFormat) -> ToolSet {
    let parameters = json!({"properties": {"x": {"type": "integer"}}, "required": ["x"]});
    let functions = [("f".into(), ToolFunction { index: 0, parameters, strict: true })].into();
    ToolSet { format, functions, call_required: false, single_call: false }
}

#[test]
fn every_tokenisation_of_a_text_is_allowed() {
    let constraint = AnswerConstraint::Regex(" aé".into());
    let matcher = grammar(sentencepiece(), answer(constraint, ThinkBlock::Absent)).new_constraint();
    let after = |output: &[u32]| allowed_ids(&matcher.allowed(output).tokens);
    // The text can begin with three tokens: the byte of a space, `▁` and `▁a`.
    assert_eq!(after(&[]), [0x20, 256, 259]);
    assert_eq!(after(&[256]), [0x61, 257]);
    assert_eq!(after(&[259, 0xc3]), [0xa9]);
    assert!(after(&[259, 0xc3, 0xa9]).is_empty() && matcher.allowed(&[259, 0xc3, 0xa9]).complete);
    assert_eq!(matcher.allowed(&[258]), Default::default());
    assert_eq!(after(&[259]), [0xc3]);
}

#[test]
fn a_think_block_is_unconstrained_and_is_never_taken_for_the_answer() {
    for (think_block, text, accepted) in [
        (ThinkBlock::AlreadyOpen, "hm</think>\n\nyes!", true),
        (ThinkBlock::AlreadyOpen, "hm!", false),
        (ThinkBlock::Optional, "<think>hm</think>\n\nyes!", true),
        (ThinkBlock::Optional, "<thin!", true),
        (ThinkBlock::Optional, "<think>hm!", false),
        (ThinkBlock::Optional, " <think>hm!", false),
        (ThinkBlock::Absent, "<think>hm!", true),
    ] {
        let spec = answer(AnswerConstraint::Regex("(?s:.*)!".into()), think_block);
        assert_eq!(accepts(&grammar(byte_level(), spec), text), accepted, "{text:?}");
    }
}

#[test]
fn free_text_cannot_contain_an_invalid_call() {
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
        let tools = Some(tools(format).into());
        let spec = GrammarSpec { think_block: ThinkBlock::Optional, answer: None, tools };
        let grammar = grammar(byte_level(), spec);
        assert!(accepts(&grammar, &reply) && accepts(&grammar, "No {call} <here"), "{reply}");
        assert!(!accepts(&grammar, &reply.replace('1', "true")), "{reply}");
    }
}

#[test]
fn an_answer_may_begin_as_a_call_does() {
    let tools = Some(tools(ToolCallFormat::Llama).into());
    let constraint =
        AnswerConstraint::Json(json!({"required": ["name"], "type": "object"}).to_string());
    let grammar =
        grammar(byte_level(), GrammarSpec { tools, ..answer(constraint, ThinkBlock::Absent) });
    for reply in [r#"{"name": "f", "parameters": {"x": 1}}"#, r#"{"name": "fun"}"#, r#"{"name":1}"#]
    {
        assert!(accepts(&grammar, reply), "{reply}");
    }
}

#[test]
fn rolled_back_tokens_do_not_affect_later_masks() {
    let list = json!({"type": "array", "items": {"anyOf": [{"type": "integer"}, {"enum": ["a", "ab"]}, {"$ref": "#"}]}});
    let json = AnswerConstraint::Json(list.to_string());
    let regex = AnswerConstraint::Regex("(a|12){1,3} ?".into());
    let tools = ToolSet { call_required: true, ..tools(ToolCallFormat::Hermes) };
    let calls =
        GrammarSpec { think_block: ThinkBlock::Absent, answer: None, tools: Some(tools.into()) };
    let specs = [answer(json, ThinkBlock::Absent), answer(regex, ThinkBlock::Optional), calls];
    for grammar in specs.map(|spec| grammar(byte_level(), spec)) {
        // Each move either rolls back a few tokens, or picks one of the allowed tokens.
        let moves = vec((prop::option::weighted(0.15, 1..4usize), any::<Index>()), 0..120);
        proptest!(ProptestConfig { cases: 20, ..seeded() }, |(moves in moves)| {
            let matcher = grammar.new_constraint();
            let mut output = Vec::new();
            for (back, pick) in moves {
                let allowed = matcher.allowed(&output);
                prop_assert_eq!(&allowed, &grammar.new_constraint().allowed(&output));
                let tokens = allowed_ids(&allowed.tokens);
                prop_assert!(allowed.complete || !tokens.is_empty());
                match back {
                    None if !tokens.is_empty() => output.push(*pick.get(&tokens)),
                    _ => output.truncate(output.len().saturating_sub(back.unwrap_or(1))),
                }
            }
        });
    }
}
