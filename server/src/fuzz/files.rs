//! A checkpoint is refused by name, or else it runs.

use std::fs;
use std::path::Path;

use arbitrary::{Result, Unstructured};
use gyre_engine::{Checkpoint, Engine, Event, Request, Solve};
use serde_json::json;
use tempfile::TempDir;

use super::{edits, golden, load};

const MODELS: &str = "a2d-qwen3 bd3lm coconut colar dream eqr gpt-neox hrm huginn llada llama \
    looped-moe mdlm melt mor-expert mor-token mux nanbeige ouro ponderlm2 qwen2 qwen3 sdar trm";
/// Core passes that are worth waiting for.
const QUICK: u64 = 1000;

fn copy(name: &str) -> TempDir {
    fn copy(from: &Path, to: &Path) {
        fs::create_dir_all(to).unwrap();
        for entry in fs::read_dir(from).unwrap().map(Result::unwrap) {
            match (entry.path(), to.join(entry.file_name())) {
                (from, to) if from.is_dir() => copy(&from, &to),
                (from, to) => _ = fs::copy(from, to).unwrap(),
            }
        }
    }
    let folder = tempfile::tempdir().unwrap();
    copy(&golden(name), folder.path());
    folder
}

/// Any opcodes, in a PyTorch file of the kind that has no checksum to hide them behind.
pub fn pickle(bytes: &mut Unstructured) -> Result<()> {
    const HEAD: &[u8] =
        b"\x80\x02\x8a\x0a\x6c\xfc\x9c\x46\xf9\x20\x6a\xa8\x50\x19.\x80\x02M\xe9\x03.\x80\x02}.\x80\x02";
    const TAIL: &[u8] = b".\x80\x02(U\x010t.\x02\0\0\0\0\0\0\0eight by";
    const SCRAPS: [&[u8]; 5] = [
        b"ctorch._utils\n_rebuild_tensor_v2\n",
        b"ctorch._utils\n_rebuild_parameter\n",
        b"ccollections\nOrderedDict\n",
        b"(U\x07storagectorch\nFloatStorage\nU\x010U\x03cpuK\x02tQ",
        b"U\x05model",
    ];
    let mut file = HEAD.to_vec();
    for byte in bytes.bytes(bytes.len())? {
        file.extend(*SCRAPS.get(usize::from(!byte)).unwrap_or(&std::slice::from_ref(byte)));
    }
    let folder = tempfile::tempdir().unwrap();
    fs::copy(golden("llama/config.json"), folder.path().join("config.json")).unwrap();
    fs::write(folder.path().join("pytorch_model.bin"), [&file, TAIL].concat()).unwrap();
    check(folder.path());
    Ok(())
}

/// Any values in a model's `config.json` and `gyre.json`, beside its true weights.
pub fn config(bytes: &mut Unstructured) -> Result<()> {
    let folder = copy(bytes.choose(&Vec::from_iter(MODELS.split(' ')))?);
    let (mut files, mut fields) = (json!({}), Vec::new());
    for name in ["config.json", "gyre.json"] {
        if let Ok(text) = fs::read(folder.path().join(name)) {
            files[name] = serde_json::from_slice(&text).unwrap();
        }
    }
    edits::places(&files, &[], &mut fields);
    edits::apply(bytes, &fields, &mut files)?;
    for (name, value) in files.as_object().unwrap() {
        fs::write(folder.path().join(name), value.to_string()).unwrap();
    }
    check(folder.path());
    Ok(())
}

fn check(folder: &Path) {
    match Checkpoint::open(folder, None).and_then(load) {
        Ok(engine) => run(&engine),
        Err(error) => assert!(error.to_string().contains(folder.to_str().unwrap()), "{error}"),
    }
}

fn run(engine: &Engine) {
    let prepared = match &engine.info().puzzle {
        Some(puzzle) => engine.prepare_solve(Solve::new(vec![1; puzzle.tokens()])),
        None => {
            let mut request = Request::new(vec![1, 2]);
            request.max_tokens = Some(2);
            engine.prepare(request)
        }
    };
    let Some(prepared) = prepared.ok().filter(|prepared| prepared.cost() <= QUICK) else { return };
    let mut generation = engine.submit(prepared);
    match std::iter::from_fn(|| generation.blocking_recv()).last() {
        Some(Event::Finished(_)) => {}
        // A factor in the config may be finite, and its products not.
        Some(Event::Failed { reason, .. }) if reason.contains("not finite") => {}
        last => panic!("the request ended with {last:?}"),
    }
}
