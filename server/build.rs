//! Compiles `proto/gyre.proto`, and the descriptors that gRPC reflection serves. No `protoc` runs.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use serde_json::Value;

/// The messages that the server converts to JSON, to parse them as it parses an HTTP request.
const CONVERTED_TO_JSON: [&str; 5] = [
    ".gyre.v1.Controls",
    ".gyre.v1.Depth",
    ".gyre.v1.Diffusion",
    ".gyre.v1.Latent",
    ".gyre.v1.Search",
];
/// The messages that the server fills from the JSON of an HTTP reply, nested messages included.
const FILLED_FROM_JSON: [&str; 2] = [".gyre.v1.SolveResponse", ".gyre.v1.Segment"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    println!("cargo::rerun-if-changed=Cargo.toml");
    let out_dir = PathBuf::from(env::var("OUT_DIR")?);
    let include_paths = [PathBuf::from("proto"), find_vllm_protos(&out_dir)?];
    let mut compiler = protox::Compiler::new(include_paths)?;
    compiler.include_imports(true).open_files(["gyre.proto", "control.proto"])?;
    fs::write(out_dir.join("descriptors.bin"), compiler.encode_file_descriptor_set())?;

    let mut code = tonic_prost_build::configure()
        .build_client(false)
        .extern_path(".vllm", "::vllm_proto")
        .message_attribute(".gyre.v1.Compute", "#[derive(serde::Deserialize)]")
        .field_attribute(".gyre.v1.Depth.rollback_surprisal", r#"#[serde(rename = "rollback")]"#);
    for message in CONVERTED_TO_JSON {
        code = code
            .message_attribute(message, "#[derive(serde::Serialize)]")
            .field_attribute(message, r#"#[serde(skip_serializing_if = "Option::is_none")]"#);
    }
    for message in FILLED_FROM_JSON {
        code = code.message_attribute(message, "#[derive(serde::Deserialize)] #[serde(default)]");
    }
    // `vllm-proto` already has the code of vLLM's services, so none is generated for them here.
    let mut files = compiler.file_descriptor_set();
    files.file.retain(|file| file.name() != "control.proto");
    for file in files.file.iter_mut().filter(|file| file.package() == "vllm") {
        file.service.clear();
    }
    Ok(code.compile_fds(files)?)
}

/// A package whose only dependency is `vllm-proto`, at whatever version the lock file has.
const PROBE_MANIFEST: &str = r#"
[package]
name = "vllm-proto-probe"
edition = "2024"

[lib]
path = "unused.rs"

[dependencies]
vllm-proto = "*"

[workspace]
"#;

/// Asks cargo for the folder of the `vllm-proto` crate, which ships its `.proto` files but exports
/// neither their path nor their descriptors.
///
/// Cargo is asked about a probe package in `out_dir`, and not about ours: once ours is packaged, it
/// needs gyre's other crates from a registry, where they may not be. The probe gets a copy of our
/// lock file, so it resolves to crates that this build has already downloaded or vendored.
fn find_vllm_protos(out_dir: &Path) -> Result<PathBuf, Box<dyn Error>> {
    // The lock file is in the package's own folder if it is packaged, and else in the workspace's.
    let package_dir = PathBuf::from(env::var("CARGO_MANIFEST_DIR")?);
    let mut lock_files = package_dir.ancestors().map(|folder| folder.join("Cargo.lock"));
    let lock_file = lock_files.find(|path| path.is_file()).ok_or("cannot find Cargo.lock")?;

    let probe_dir = out_dir.join("vllm-proto-probe");
    fs::create_dir_all(&probe_dir)?;
    fs::write(probe_dir.join("Cargo.toml"), PROBE_MANIFEST)?;
    // `fs::copy` would keep a read-only source's permissions, and cargo rewrites the copy.
    fs::write(probe_dir.join("Cargo.lock"), fs::read(lock_file)?)?;

    let output = Command::new(env::var("CARGO")?)
        .args(["metadata", "--format-version=1", "--filter-platform", &env::var("TARGET")?])
        .arg("--manifest-path")
        .arg(probe_dir.join("Cargo.toml"))
        .output()?;
    if !output.status.success() {
        return Err(format!("cargo metadata: {}", String::from_utf8_lossy(&output.stderr)).into());
    }
    let metadata: Value = serde_json::from_slice(&output.stdout)?;
    let mut packages = metadata["packages"].as_array().into_iter().flatten();
    let manifest = packages
        .find(|package| package["name"] == "vllm-proto")
        .and_then(|package| package["manifest_path"].as_str())
        .ok_or("cargo metadata does not list vllm-proto")?;
    Ok(Path::new(manifest).with_file_name(""))
}
