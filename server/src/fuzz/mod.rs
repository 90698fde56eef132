//! What must hold of our parsers on any bytes. `cargo fuzz` searches for bytes that break it, from
//! the `fuzz` folder, and the tests here try a seeded few.

mod edits;
mod files;
mod requests;

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use arbitrary::{Result, Unstructured};
use gyre_engine::{Checkpoint, Engine, LoadError, Options, Puzzle};
use serde_json::{Value, json};

pub use self::files::{config, pickle};
pub use self::requests::request;
use crate::cli::solve::file;
use crate::service::grid;
use crate::text::{ToolCallFormat, ToolCallParser, ToolFunction, ToolSet};

fn golden(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/goldens").join(name)
}

fn load(checkpoint: Checkpoint) -> Result<Engine, LoadError> {
    let mut options = Options::default();
    (options.threads, options.kv_cache_size) = (Some(1), Some(16 << 20));
    Engine::load(checkpoint, options)
}

/// Text made of these scraps, and of any characters.
fn text(bytes: &mut Unstructured, scraps: &[&str]) -> Result<String> {
    let mut text = String::new();
    while !bytes.is_empty() {
        match scraps.get(usize::from(bytes.arbitrary::<u8>()?) % (scraps.len() + 1)) {
            Some(scrap) => text += scrap,
            None => text.push(bytes.arbitrary()?),
        }
    }
    Ok(text)
}

/// However a reply is cut it has the same calls, whose arguments are JSON objects; and a reply
/// without calls loses no text.
pub fn tool_calls(bytes: &mut Unstructured) -> Result<()> {
    let format =
        *bytes.choose(&[ToolCallFormat::Hermes, ToolCallFormat::Xml, ToolCallFormat::Llama])?;
    let parameters = json!({"properties": {"s": {"type": "string"}, "n": {"type": "number"}}});
    let functions = [("f".into(), ToolFunction { index: 0, parameters, strict: false })].into();
    let toolbox =
        Arc::new(ToolSet { format, functions, required: false, single: bytes.arbitrary()? });
    let scraps = r#"<tool_call> </tool_call> <|python_tag|> <function=f> </function> </parameter>
        <parameter=s> <parameter=n> {"name":"f", "arguments": "parameters": "s": {} }} { } [ ] " \
        , : ; < > 1 e null"#;
    let reply = text(bytes, &Vec::from_iter(scraps.split_whitespace().chain([" ", "\n"])))?;

    let parse = |pieces: &mut dyn Iterator<Item = &str>| {
        let mut parser = ToolCallParser::new(toolbox.clone());
        let (text, calls): (String, Vec<_>) =
            pieces.map(|piece| parser.push(piece)).map(|new| (new.text, new.calls)).unzip();
        (text + &parser.finish(false), calls.concat())
    };
    let whole = parse(&mut [reply.as_str()].into_iter());
    assert_eq!(parse(&mut reply.split_inclusive(|_| true)), whole);
    let (text, calls) = whole;
    assert!(!calls.is_empty() || text == reply, "{reply:?} became {text:?}");
    for call in calls {
        assert!(serde_json::from_str(&call.arguments).is_ok_and(|value: Value| value.is_object()));
    }
    Ok(())
}

/// A grid that has been read has the model's size, and reads back as it is written.
pub fn puzzle(bytes: &mut Unstructured) -> Result<()> {
    static PUZZLES: LazyLock<[Puzzle; 2]> = LazyLock::new(|| {
        ["sudoku", "maze"].map(|task| {
            let folder = tempfile::tempdir().unwrap();
            let config = json!({"model_type": "trm", "task": task, "vocab_size": 6, "seq_len": 16,
                "hidden_size": 16, "num_heads": 2, "L_layers": 1, "H_cycles": 1, "L_cycles": 1,
                "pos_encodings": "rope", "halt_max_steps": 1});
            std::fs::write(folder.path().join("config.json"), config.to_string()).unwrap();
            Checkpoint::open(folder.path(), None).unwrap().info().puzzle.clone().unwrap()
        })
    });
    let puzzle = bytes.choose(&*PUZZLES)?;
    let scraps = "....\n~....~1...\n~. 2 | 0 _\n~,,3,\n~S..#\n~ # G\n~####\n~--+--\n~........~\
        1~4~.~#~S~G~o~ ~,~\t~\"~\n~\r\n~│~title";
    let text = text(bytes, &Vec::from_iter(scraps.split('~')))?;
    let records = file::read(&text, puzzle).records.into_iter().map(|record| record.puzzle);
    for tokens in records.chain([text.clone()]).flat_map(|text| grid::read(&text, puzzle)) {
        assert_eq!(tokens.len(), puzzle.tokens());
        if puzzle.check(&tokens).is_ok() {
            assert_eq!(grid::read(&grid::write(&tokens, puzzle), puzzle), Ok(tokens));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use proptest::test_runner::TestRunner;

    use super::*;
    use crate::text::testing::seeded;

    fn holds(property: fn(&mut Unstructured) -> Result<()>, cases: u32, bytes: usize) {
        let outcome = TestRunner::new(ProptestConfig { cases, ..seeded() })
            .run(&vec(any::<u8>(), 0..bytes), |bytes| {
                Ok(property(&mut Unstructured::new(&bytes))?)
            });
        outcome.unwrap();
    }

    #[test]
    fn pickles() {
        holds(pickle, 1000, 40);
    }

    #[test]
    fn configs() {
        holds(config, 400, 12);
    }

    #[test]
    fn replies_with_tool_calls() {
        holds(tool_calls, 2000, 30);
    }

    #[test]
    fn puzzles() {
        holds(puzzle, 4000, 12);
    }

    #[test]
    fn requests() {
        holds(request, 600, 16);
    }
}
