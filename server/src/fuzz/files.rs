//! Fuzzes a checkpoint's files. A checkpoint must either be refused, with an error that names its
//! path, or load and run a request.

use std::fs;
use std::path::Path;

use arbitrary::{Result, Unstructured};
use gyre_engine::{Checkpoint, Engine, Event, Request, Solve};
use serde_json::json;
use tempfile::TempDir;

use super::{edits, golden, load};

const MODELS: &str = "a2d-qwen3 bd3lm coconut colar dream eqr gpt-neox hrm huginn llada llama \
    looped-moe mdlm melt mor-expert mor-token mux nanbeige ouro ponderlm2 qwen2 qwen3 sdar trm";
/// A request that would cost more than this is skipped, to keep each case quick.
const MAX_CORE_PASSES: u64 = 1000;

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

fn copy_golden(name: &str) -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    copy_folder(&golden(name), folder.path());
    folder
}

/// Puts random pickle opcodes in a PyTorch file. The file has the legacy layout, because the zip
/// layout's checksums would reject the opcodes before they are parsed.
pub fn pickle(bytes: &mut Unstructured) -> Result<()> {
    // The magic number, version and system information that come before the state dict.
    const HEAD: &[u8] =
        b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19.\x80\x02M\xe9\x03.\x80\x02}.\x80\x02";
    // The list of storage keys, and the data of one storage of two floats.
    const TAIL: &[u8] = b".\x80\x02(U\x010t.\x02\0\0\0\0\0\0\0eight by";
    const FRAGMENTS: [&[u8]; 5] = [
        b"ctorch._utils\n_rebuild_tensor_v2\n",
        b"ctorch._utils\n_rebuild_parameter\n",
        b"ccollections\nOrderedDict\n",
        b"(U\x07storagectorch\nFloatStorage\nU\x010U\x03cpuK\x02tQ",
        b"U\x05model",
    ];
    let mut file = HEAD.to_vec();
    for &byte in bytes.bytes(bytes.len())? {
        // The highest byte values, which are no opcodes, each stand for a whole fragment.
        match FRAGMENTS.get(usize::from(u8::MAX - byte)) {
            Some(fragment) => file.extend(*fragment),
            None => file.push(byte),
        }
    }
    let folder = tempfile::tempdir().unwrap();
    fs::copy(golden("llama/config.json"), folder.path().join("config.json")).unwrap();
    fs::write(folder.path().join("pytorch_model.bin"), [&file, TAIL].concat()).unwrap();
    assert_refused_or_runs(folder.path());
    Ok(())
}

/// Puts random values in a model's `config.json` and `gyre.json`, and keeps its weights as they
/// are.
pub fn config(bytes: &mut Unstructured) -> Result<()> {
    let folder = copy_golden(bytes.choose(&Vec::from_iter(MODELS.split(' ')))?);
    let mut files = json!({});
    for name in ["config.json", "gyre.json"] {
        if let Ok(text) = fs::read(folder.path().join(name)) {
            files[name] = serde_json::from_slice(&text).unwrap();
        }
    }
    let mut fields = Vec::new();
    edits::collect_document_fields(&files, &[], &mut fields);
    edits::apply(bytes, &fields, &mut files)?;
    for (name, value) in files.as_object().unwrap() {
        fs::write(folder.path().join(name), value.to_string()).unwrap();
    }
    assert_refused_or_runs(folder.path());
    Ok(())
}

fn assert_refused_or_runs(folder: &Path) {
    match Checkpoint::open(folder, None).and_then(load) {
        Ok(engine) => assert_request_finishes(&engine),
        Err(error) => assert!(error.to_string().contains(folder.to_str().unwrap()), "{error}"),
    }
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
