//! Fuzzes a checkpoint's settings. A checkpoint must either be refused, with an error that names
//! its path, or load and run a request.

use std::fs;
use std::path::Path;

use gyre_engine::{Checkpoint, Engine, Event, Request, Solve};
use serde_json::json;

use super::edits::DocumentInput;
use super::{FuzzTarget, Validation, golden, load, scratch};

/// Changes a model's `config.json` and `gyre.json`, and keeps its weights as they are. An input's
/// title names the model, and its document has a member for each file.
pub const CONFIG: FuzzTarget = FuzzTarget { name: "config", property: check_config, seeds };

const MODELS: &str = "a2d-qwen3 bd3lm coconut colar dream eqr gpt-neox hrm huginn llada llama \
    looped-moe mdlm melt mor-expert mor-token mux nanbeige ouro ponderlm2 qwen2 qwen3 sdar trm";
const CONFIG_FILES: [&str; 2] = ["config.json", "gyre.json"];
/// A request that would cost more than this is skipped, to keep each case quick.
const MAX_CORE_PASSES: u64 = 1000;
/// Every case sets up a KV pool, so it is small.
const KV_CACHE_SIZE: u64 = 2 << 20;

fn seeds() -> Vec<Vec<u8>> {
    let seed = |model| {
        let mut files = json!({});
        for name in CONFIG_FILES {
            if let Ok(text) = fs::read(golden(model).join(name)) {
                files[name] = serde_json::from_slice(&text).unwrap();
            }
        }
        DocumentInput::seed(model, &files)
    };
    MODELS.split(' ').map(seed).collect()
}

fn check_config(input: &[u8]) -> Validation {
    let input = DocumentInput::parse(input)?;
    let model = MODELS.split(' ').find(|&model| model == input.title).ok_or("no such model")?;
    let files = input.edited_document(&[]).ok_or("the files are not JSON")?;
    let folder = scratch::folder(model, |folder| copy_folder(&golden(model), folder));
    for name in CONFIG_FILES {
        match files.get(name) {
            Some(settings) => {
                scratch::overwrite(&folder.join(name), settings.to_string().as_bytes())
            }
            None => _ = fs::remove_file(folder.join(name)),
        }
    }
    assert_refused_or_runs(&folder)
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir_all(to).unwrap();
    for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
        let destination = to.join(entry.file_name());
        if entry.path().is_dir() {
            copy_folder(&entry.path(), &destination);
        } else {
            fs::copy(entry.path(), destination).unwrap();
        }
    }
}

pub(super) fn assert_refused_or_runs(folder: &Path) -> Validation {
    let engine = Checkpoint::open(folder, None)
        .and_then(|checkpoint| load(checkpoint, KV_CACHE_SIZE))
        .map_err(|error| error.to_string())
        .inspect_err(|error| assert!(error.contains(folder.to_str().unwrap()), "{error}"))?;
    assert_request_finishes(&engine);
    Ok(())
}

fn assert_request_finishes(engine: &Engine) {
    let prepared = match &engine.info().puzzle {
        Some(puzzle) => engine.prepare_solve(Solve::new(vec![1; puzzle.tokens()])),
        None => {
            let mut request = Request::new(vec![1, 2]);
            request.max_tokens = Some(2);
            engine.prepare(request)
        }
    };
    let Some(prepared) = prepared.ok().filter(|prepared| prepared.cost() <= MAX_CORE_PASSES) else {
        return;
    };
    let mut generation = engine.submit(prepared);
    match std::iter::from_fn(|| generation.blocking_recv()).last() {
        Some(Event::Finished(_)) => {}
        // A huge but finite factor in the config can overflow the activations, which is no bug.
        Some(Event::Failed { reason, .. }) if reason.contains("not finite") => {}
        last => panic!("the request ended with {last:?}"),
    }
}
