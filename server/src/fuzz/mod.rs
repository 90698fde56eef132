//! Properties that the parsers must have on any input. Each public function turns random bytes into
//! an input, and panics if its property fails. `cargo fuzz`, run in the repository's `fuzz` folder,
//! searches for such bytes. The tests here try a fixed sample of them.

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
    options.threads = Some(1);
    options.kv_cache_size = Some(16 << 20);
    Engine::load(checkpoint, options)
}

/// A text made of these fragments, with random characters among them.
fn random_text(bytes: &mut Unstructured, fragments: &[&str]) -> Result<String> {
    let mut text = String::new();
    while !bytes.is_empty() {
        match fragments.get(usize::from(bytes.arbitrary::<u8>()?) % (fragments.len() + 1)) {
            Some(fragment) => text += fragment,
            None => text.push(bytes.arbitrary()?),
        }
    }
    Ok(text)
}

/// Checks that a reply has the same tool calls however it is split into pieces, that their
/// arguments are JSON objects, and that a reply without calls loses no text.
pub fn tool_calls(bytes: &mut Unstructured) -> Result<()> {
    let format =
        *bytes.choose(&[ToolCallFormat::Hermes, ToolCallFormat::Xml, ToolCallFormat::Llama])?;
    let parameters = json!({"properties": {"s": {"type": "string"}, "n": {"type": "number"}}});
    let functions = [("f".into(), ToolFunction { index: 0, parameters, strict: false })].into();
    let tools = Arc::new(ToolSet {
        format,
        functions,
        call_required: false,
        single_call: bytes.arbitrary()?,
    });
    let fragments = r#"<tool_call> </tool_call> <|python_tag|> <function=f> </function> </parameter>
        <parameter=s> <parameter=n> {"name":"f", "arguments": "parameters": "s": {} }} { } [ ] " \
        , : ; < > 1 e null"#;
    let reply =
        random_text(bytes, &Vec::from_iter(fragments.split_whitespace().chain([" ", "\n"])))?;

    let parse = |pieces: &mut dyn Iterator<Item = &str>| {
        let mut parser = ToolCallParser::new(tools.clone());
        let (text, calls): (String, Vec<_>) =
            pieces.map(|piece| parser.push(piece)).map(|new| (new.text, new.calls)).unzip();
        (text + &parser.finish(false), calls.concat())
    };
    let whole = parse(&mut [reply.as_str()].into_iter());
    let char_by_char = parse(&mut reply.split_inclusive(|_| true));
    assert_eq!(char_by_char, whole);
    let (text, calls) = whole;
    assert!(!calls.is_empty() || text == reply, "{reply:?} became {text:?}");
    for call in calls {
        assert!(serde_json::from_str(&call.arguments).is_ok_and(|value: Value| value.is_object()));
    }
    Ok(())
}

/// Checks that any grid that can be read has the model's size, and survives being written and read
/// again.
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
    let fragments = "....\n~....~1...\n~. 2 | 0 _\n~,,3,\n~S..#\n~ # G\n~####\n~--+--\n~........~\
        1~4~.~#~S~G~o~ ~,~\t~\"~\n~\r\n~│~title";
    let text = random_text(bytes, &Vec::from_iter(fragments.split('~')))?;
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

    /// Runs `property` on this many seeded inputs, each shorter than `max_bytes`.
    fn check_property(property: fn(&mut Unstructured) -> Result<()>, cases: u32, max_bytes: usize) {
        let mut runner = TestRunner::new(ProptestConfig { cases, ..seeded() });
        let inputs = vec(any::<u8>(), 0..max_bytes);
        runner.run(&inputs, |bytes| Ok(property(&mut Unstructured::new(&bytes))?)).unwrap();
    }

    #[test]
    fn any_pickle_is_refused_or_runs() {
        check_property(pickle, 1000, 40);
    }

    #[test]
    fn any_config_is_refused_or_runs() {
        check_property(config, 400, 12);
    }

    #[test]
    fn any_reply_parses_the_same_in_pieces() {
        check_property(tool_calls, 2000, 30);
    }

    #[test]
    fn any_readable_grid_survives_a_round_trip() {
        check_property(puzzle, 4000, 12);
    }

    #[test]
    fn no_request_causes_a_server_error() {
        check_property(request, 600, 16);
    }
}
