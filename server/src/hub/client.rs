//! The hub's two requests: `HEAD` describes a file, and `GET` fetches it.
//!
//! The `hf-hub` crate is either large (1.x) or describes files with a ranged `GET` (0.x), which
//! mirrors of the hub do not all answer with the headers that it needs.

use std::fs::File;
use std::io::{Read, Write};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use gyre_models::files::read_input;
use reqwest::blocking::{RequestBuilder, Response};
use reqwest::header::RANGE;
use reqwest::redirect::Policy;
use reqwest::{Method, StatusCode};

use super::{home, is_plain_name, variable};
use crate::progress::Progress;

const ATTEMPTS: u32 = 4;
const MAX_REDIRECTS: usize = 10;

/// A failure that says nothing about the model, and may pass.
#[derive(Debug, thiserror::Error)]
#[error("cannot reach the hub: {0}")]
struct Unreachable(String);

impl Unreachable {
    fn because(error: impl Into<anyhow::Error>) -> Self {
        Self(error.into().root_cause().to_string())
    }
}

pub(super) struct RemoteFile {
    pub(super) commit: String,
    /// Names the content.
    pub(super) etag: String,
    name: String,
    size: u64,
}

pub(super) struct Client {
    url: String,
    token: Option<String>,
    /// Stays on the hub, whose redirect to a content network is what describes a large file.
    describer: reqwest::blocking::Client,
    /// Follows every redirect; the token is not sent on to other hosts.
    downloader: reqwest::blocking::Client,
}

pub(super) fn is_offline() -> bool {
    variable("HF_HUB_OFFLINE")
        .is_some_and(|value| ["1", "on", "yes", "true"].contains(&&*value.to_lowercase()))
}

impl Client {
    pub(super) fn new(id: &str) -> Result<Self> {
        let endpoint = variable("HF_ENDPOINT").unwrap_or("https://huggingface.co".into());
        let token = variable("HF_TOKEN").or_else(|| read_input(&home()?.join("token")).ok());
        let patience = variable("HF_HUB_DOWNLOAD_TIMEOUT").and_then(|value| value.parse().ok());
        let client = |redirects| {
            reqwest::blocking::Client::builder()
                .user_agent(concat!("gyre/", env!("CARGO_PKG_VERSION")))
                .connect_timeout(Duration::from_secs(10))
                .timeout(Duration::from_secs(u32::into(patience.unwrap_or(30))))
                .redirect(redirects)
                .build()
        };
        let same_origin = Policy::custom(|attempt| {
            let visited = attempt.previous();
            let stays = visited.iter().all(|url| url.origin() == attempt.url().origin());
            if stays && visited.len() <= MAX_REDIRECTS { attempt.follow() } else { attempt.stop() }
        });
        Ok(Self {
            url: format!("{}/{id}/resolve", endpoint.trim_end_matches('/')),
            token: token.map(|token| token.trim().to_owned()).filter(|token| !token.is_empty()),
            describer: client(same_origin)?,
            downloader: client(Policy::limited(MAX_REDIRECTS))?,
        })
    }

    /// `None` if there is no such file, revision or model.
    pub(super) fn describe(&self, revision: &str, name: &str) -> Result<Option<RemoteFile>> {
        let Some(response) = send(self.request(Method::HEAD, revision, name))? else {
            return Ok(None);
        };
        let header = |names: &[&str]| {
            (names.iter().find_map(|&name| response.headers().get(name)?.to_str().ok()))
                .map(|value| value.trim_start_matches("W/").trim_matches('"').to_owned())
                .filter(|value| is_plain_name(value))
                .with_context(|| format!("the hub's reply has no usable {} header", names[0]))
        };
        Ok(Some(RemoteFile {
            commit: header(&["x-repo-commit"])?,
            etag: header(&["x-linked-etag", "etag"])?,
            name: name.to_owned(),
            size: header(&["x-linked-size", "content-length"])?.parse()?,
        }))
    }

    /// Appends to `part` what it lacks of the file.
    pub(super) fn download(&self, file: &RemoteFile, part: &mut File) -> Result<()> {
        let progress = Progress::download(&file.name, file.size);
        retry(|| self.resume(file, part, &progress))
    }

    fn resume(&self, file: &RemoteFile, part: &mut File, progress: &Progress) -> Result<()> {
        let mut done = part.metadata()?.len();
        if done == file.size {
            return Ok(());
        }
        let mut request = self.request(Method::GET, &file.commit, &file.name);
        if (1..file.size).contains(&done) {
            request = request.header(RANGE, format!("bytes={done}-"));
        }
        let mut response = send(request)?.context("the hub no longer has it")?;
        if response.status() != StatusCode::PARTIAL_CONTENT {
            part.set_len(0)?;
            done = 0;
        }
        let mut buffer = vec![0; 1 << 18];
        loop {
            let count = response.read(&mut buffer).map_err(Unreachable::because)?;
            if count == 0 {
                let short = format!("it sent {done} of {} bytes", file.size);
                ensure!(done == file.size, Unreachable(short));
                return Ok(());
            }
            done += count as u64;
            ensure!(done <= file.size, "the hub sent more than the {} bytes it named", file.size);
            part.write_all(&buffer[..count]).context("cannot write to the cache")?;
            progress.set(done, file.size);
        }
    }

    fn request(&self, method: Method, revision: &str, name: &str) -> RequestBuilder {
        let client = if method == Method::HEAD { &self.describer } else { &self.downloader };
        let url = format!("{}/{}/{name}", self.url, revision.replace('/', "%2F"));
        let request = client.request(method, url);
        match &self.token {
            Some(token) => request.bearer_auth(token),
            None => request,
        }
    }
}

fn send(request: RequestBuilder) -> Result<Option<Response>> {
    let response = match request.send() {
        Err(error) if error.is_builder() => bail!("HF_ENDPOINT or HF_TOKEN is malformed"),
        response => response.map_err(Unreachable::because)?,
    };
    let status = response.status();
    match status.as_u16() {
        200..=399 => Ok(Some(response)),
        404 => Ok(None),
        401 | 403 => bail!(
            "the hub answered {status}: the model is gated, private or misspelt; set HF_TOKEN to \
             a token that may read it"
        ),
        408 | 429 | 500.. => bail!(Unreachable(format!("it answered {status}"))),
        _ => bail!("the hub answered {status}"),
    }
}

/// Tries again while the hub cannot be reached, a few times.
pub(super) fn retry<T>(mut attempt: impl FnMut() -> Result<T>) -> Result<T> {
    for failures in 1..ATTEMPTS {
        match attempt() {
            Err(error) if error.is::<Unreachable>() => {
                thread::sleep(Duration::from_millis(100 << failures));
            }
            outcome => return outcome,
        }
    }
    attempt()
}
