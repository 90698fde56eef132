//! The environment variables that steer downloads. Those of Hugging Face's own tools are read as
//! `huggingface_hub` reads them, so that both find the same cache and the same token.

use std::env;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use gyre_models::files::read_input;

pub(super) fn is_offline() -> bool {
    let value = variable("HF_HUB_OFFLINE").or_else(|| variable("TRANSFORMERS_OFFLINE"));
    value.is_some_and(|value| ["1", "on", "yes", "true"].contains(&&*value.to_lowercase()))
}

pub(super) fn endpoint() -> String {
    variable("HF_ENDPOINT").unwrap_or("https://huggingface.co".into())
}

pub(super) fn cache_root() -> Result<PathBuf> {
    path_variable("HF_HUB_CACHE")
        .or_else(|| path_variable("HUGGINGFACE_HUB_CACHE"))
        .or_else(|| Some(hf_home()?.join("hub")))
        .context("there is no home folder to cache models in; set HF_HOME")
}

pub(super) fn token() -> Option<String> {
    let from_file = || {
        let path = path_variable("HF_TOKEN_PATH").or_else(|| Some(hf_home()?.join("token")));
        let text = read_input(&path.filter(|path| path.exists())?);
        text.inspect_err(|error| tracing::warn!("going on without a token: {error}")).ok()
    };
    let token = variable("HF_TOKEN").or_else(|| variable("HUGGING_FACE_HUB_TOKEN"));
    let token = token.or_else(from_file)?;
    Some(token.trim().to_owned()).filter(|token| !token.is_empty())
}

/// How long a connection may stay silent before it counts as broken.
pub(super) fn stall_timeout() -> Duration {
    // Other programs read this variable too, so a value that gyre cannot use is no error.
    let seconds = variable("HF_HUB_DOWNLOAD_TIMEOUT").and_then(|text| text.parse::<u32>().ok());
    Duration::from_secs(seconds.filter(|&seconds| seconds > 0).unwrap_or(30).into())
}

/// The sum of the pauses between failed attempts, after which a request is given up.
pub(super) fn retry_time() -> Result<Duration> {
    let Some(text) = variable("GYRE_HUB_RETRY_TIME") else { return Ok(Duration::from_secs(30)) };
    let time = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    time.with_context(|| format!("GYRE_HUB_RETRY_TIME is {text:?}, not a number of seconds"))
}

/// The folder that Hugging Face's tools keep their state in.
fn hf_home() -> Option<PathBuf> {
    path_variable("HF_HOME").or_else(|| {
        let caches = path_variable("XDG_CACHE_HOME");
        Some(caches.or_else(|| Some(env::home_dir()?.join(".cache")))?.join("huggingface"))
    })
}

/// A variable's value. An empty variable counts as unset.
fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// A variable's value as a path, with `~` and `$NAME` expanded. No shell has expanded them if the
/// value comes from a Dockerfile, a systemd unit or a `.env` file.
fn path_variable(name: &str) -> Option<PathBuf> {
    let value = env::var_os(name).filter(|value| !value.is_empty())?;
    let path = value.to_str().map_or(value.clone().into(), expand_variables);
    match (path.strip_prefix("~"), env::home_dir()) {
        (Ok(rest), Some(home)) => Some(home.join(rest)),
        _ => Some(path),
    }
}

/// Replaces `$NAME` and `${NAME}`. As in Python, a name that is not set stays as it is written.
fn expand_variables(text: &str) -> PathBuf {
    let mut pieces = text.split('$');
    let mut expanded = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        let braced = piece.strip_prefix('{').and_then(|piece| piece.split_once('}'));
        let (name, rest) = braced.unwrap_or_else(|| {
            let end = piece.find(|char: char| !char.is_ascii_alphanumeric() && char != '_');
            piece.split_at(end.unwrap_or(piece.len()))
        });
        match env::var(name) {
            Ok(value) => expanded.extend([&value, rest]),
            Err(_) => expanded.extend(["$", piece]),
        }
    }
    expanded.into()
}
