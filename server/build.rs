//! Compiles `proto/gyre.proto`, and the descriptors that gRPC reflection serves. No `protoc` runs.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

use serde_json::Value;

/// As Cargo.toml pins it.
const VLLM_PROTO: &str = "vllm-proto-0.6.0";
/// The messages that are read as the JSON of a request.
const CONTROLS: [&str; 5] = [
    ".gyre.v1.Controls",
    ".gyre.v1.Depth",
    ".gyre.v1.Diffusion",
    ".gyre.v1.Latent",
    ".gyre.v1.Search",
];
/// Those that are filled from the JSON of a reply, with the messages within them.
const SOLUTIONS: [&str; 2] = [".gyre.v1.SolveResponse", ".gyre.v1.Segment"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=proto");
    let mut compiler = protox::Compiler::new([PathBuf::from("proto"), vllm_protos()?])?;
    compiler.include_imports(true).open_files(["gyre.proto", "control.proto"])?;
    let descriptors = Path::new(&env::var("OUT_DIR")?).join("descriptors.bin");
    fs::write(descriptors, compiler.encode_file_descriptor_set())?;

    let mut code = tonic_prost_build::configure()
        .build_client(false)
        .extern_path(".vllm", "::vllm_proto")
        .message_attribute(".gyre.v1.Compute", "#[derive(serde::Deserialize)]")
        .field_attribute(".gyre.v1.Depth.rollback_surprisal", r#"#[serde(rename = "rollback")]"#);
    for message in CONTROLS {
        code = code
            .message_attribute(message, "#[derive(serde::Serialize)]")
            .field_attribute(message, r#"#[serde(skip_serializing_if = "Option::is_none")]"#);
    }
    for message in SOLUTIONS {
        code = code.message_attribute(message, "#[derive(serde::Deserialize)] #[serde(default)]");
    }
    let mut files = compiler.file_descriptor_set();
    files.file.retain(|file| file.name() != "control.proto");
    files.file.iter_mut().filter(|file| file.package() == "vllm").for_each(|f| f.service.clear());
    Ok(code.compile_fds(files)?)
}

/// The folder of `vllm-proto`, which ships its `.proto` files but exports no descriptors.
fn vllm_protos() -> Result<PathBuf, Box<dyn Error>> {
    // In a package whose sibling crates are not published, a second cargo cannot resolve them.
    from_metadata().or_else(|error| from_registry_cache().ok_or(error))
}

fn from_registry_cache() -> Option<PathBuf> {
    let home = env::var_os("CARGO_HOME").map(PathBuf::from);
    let home = home.or_else(|| Some(env::home_dir()?.join(".cargo")))?;
    let registries = fs::read_dir(home.join("registry/src")).ok()?.flatten();
    registries.map(|registry| registry.path().join(VLLM_PROTO)).find(|folder| folder.is_dir())
}

fn from_metadata() -> Result<PathBuf, Box<dyn Error>> {
    let output = Command::new(env::var("CARGO")?)
        .args(["metadata", "--locked", "--format-version=1", "--filter-platform"])
        .arg(env::var("TARGET")?)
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
