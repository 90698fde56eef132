//! The hub's two requests: `HEAD` describes a file, and `GET` fetches it.
//!
//! The `hf-hub` crate does not meet our needs. Version 1 always builds the Xet client and a second
//! `reqwest`, and over plain HTTP neither resumes a download nor checks its hash. Versions 0.x
//! describe files with a ranged `GET`, which not all mirrors answer with the necessary headers.

use std::io::Read;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use reqwest::blocking::Response;
use reqwest::header::{ACCEPT_ENCODING, AUTHORIZATION, HeaderValue, RANGE};
use reqwest::redirect::Policy;
use reqwest::{Method, StatusCode, Url};

use super::checksum::Checksum;
use super::retry::HubUnreachable;
use super::{environment, is_plain_name};

const MAX_REDIRECTS: usize = 10;
/// The origins of the hub itself, to which a mirror may redirect.
const HUB_ORIGINS: [&str; 2] = ["https://huggingface.co", "https://hf.co"];
/// The most bytes of an error's body that are read for its message.
const MAX_ERROR_BODY: u64 = 1000;

/// What the hub says of a file.
pub(super) enum FileLookup {
    Found(RemoteFile),
    /// The hub has said that this commit has no such file, which will never change.
    Absent,
    /// A 404 without a reason, as mirrors send for an absent file and proxies for any trouble.
    BareNotFound,
}

/// A file of one commit, as the hub has described it.
pub(super) struct RemoteFile {
    pub(super) commit: String,
    pub(super) name: String,
    /// The name of the file's content among the cache's blobs.
    pub(super) blob: String,
    pub(super) checksum: Checksum,
    /// The file's length in bytes, or `None` if only the download itself will tell.
    pub(super) size: Option<u64>,
}

/// An error status that another attempt would get again.
#[derive(Debug, thiserror::Error)]
#[error("the hub answered {answer}")]
pub(super) struct HubRefusal {
    pub(super) status: StatusCode,
    /// The hub's `X-Error-Code`, such as `GatedRepo`; empty if it gave none.
    pub(super) code: String,
    /// The status, with the hub's own message.
    pub(super) answer: String,
}

/// Requests for the files of one model. Each method makes one attempt.
pub(super) struct HubClient {
    http: reqwest::blocking::Client,
    /// The start of every file's URL: `ENDPOINT/ID/resolve`.
    base_url: Url,
    token: Option<String>,
    /// How long callers should go on pausing and trying again.
    pub(super) retry_time: Duration,
}

impl HubClient {
    pub(super) fn new(id: &str) -> Result<Self> {
        let base_url = format!("{}/{id}/resolve", environment::endpoint().trim_end_matches('/'));
        let base_url = (Url::parse(&base_url).ok())
            .filter(|url| ["http", "https"].contains(&url.scheme()))
            .context("HF_ENDPOINT is malformed; it should be like https://huggingface.co")?;
        let http = reqwest::blocking::Client::builder()
            .user_agent(concat!("gyre/", env!("CARGO_PKG_VERSION")))
            .connect_timeout(Duration::from_secs(10))
            // In the blocking client this time-out bounds each read, and not the whole download.
            .timeout(environment::stall_timeout())
            // We follow redirects ourselves, to read their headers and to choose who gets the
            // token.
            .redirect(Policy::none())
            .build()?;
        Ok(Self {
            http,
            base_url,
            token: environment::token(),
            retry_time: environment::retry_time()?,
        })
    }

    /// Asks the hub for a file's commit, hash and size.
    pub(super) fn describe(&self, revision: &str, name: &str) -> Result<FileLookup> {
        match self.describe_once(revision, name)? {
            // A 404 without a reason is asked again, so that one fault of a proxy does not leave a
            // model without an optional file such as its chat template.
            FileLookup::BareNotFound => self.describe_once(revision, name),
            lookup => Ok(lookup),
        }
    }

    fn describe_once(&self, revision: &str, name: &str) -> Result<FileLookup> {
        // For a large file, the hub redirects to a storage server that knows neither the commit nor
        // the hash, so we stop at that redirect and read its headers. Any other redirect, such as a
        // mirror's to the hub, is followed.
        let mut commit = None;
        let response = self.send(Method::HEAD, revision, name, 0, |reply, target| {
            commit = header(reply, "x-repo-commit").map(str::to_owned).or(commit.take());
            let is_other_origin = target.origin() != reply.url().origin();
            let has = |name| header(reply, name).is_some();
            commit.is_some() && (has("x-linked-etag") || (is_other_origin && has("etag")))
        })?;
        let commit = header(&response, "x-repo-commit").map(str::to_owned).or(commit);

        let status = response.status();
        match (status, header(&response, "x-error-code")) {
            (StatusCode::NOT_FOUND, Some("EntryNotFound")) if commit.is_some() => {
                return Ok(FileLookup::Absent);
            }
            (StatusCode::NOT_FOUND, Some("EntryNotFound") | None) => {
                return Ok(FileLookup::BareNotFound);
            }
            _ if status.as_u16() >= 400 => return Err(error_of(response)),
            _ => {}
        }
        let commit = commit.filter(|commit| is_plain_name(commit)).context(
            "the reply has no usable X-Repo-Commit header, so it is not the hub's; check \
             HF_ENDPOINT and any proxy",
        )?;
        let etag = header(&response, "x-linked-etag").or(header(&response, "etag"));
        let etag = etag.map_or(&*commit, |etag| etag.trim_start_matches("W/").trim_matches('"'));
        // Xet storage tags a file with a hash of its own, which only looks like a SHA-256.
        let is_hash = etag != commit && Some(etag) != header(&response, "x-xet-hash");
        let checksum = if is_hash { Checksum::from_etag(etag) } else { Checksum::Unknown };
        // A redirect's length is that of its own body, and some proxies give 0 for every HEAD.
        let length = content_length(&response).filter(|&size| size > 0 && status.is_success());
        let size = header(&response, "x-linked-size").and_then(|size| size.parse().ok()).or(length);
        let blob = checksum.blob_name(name, etag);
        Ok(FileLookup::Found(RemoteFile { commit, name: name.to_owned(), blob, checksum, size }))
    }

    /// Asks for the file from byte `start`. The reply is a success, or 416 if there is no such
    /// byte.
    ///
    /// Each attempt begins at the hub, because the storage's signed addresses expire.
    pub(super) fn get(&self, file: &RemoteFile, start: u64) -> Result<Response> {
        let response = self.send(Method::GET, &file.commit, &file.name, start, |_, _| false)?;
        let status = response.status();
        if status.is_success() || (status == StatusCode::RANGE_NOT_SATISFIABLE && start > 0) {
            return Ok(response);
        }
        // The hub has just described the file to us, so a 403 or 404 without a reason is a passing
        // fault of the storage server or of a proxy.
        let is_stray = [StatusCode::FORBIDDEN, StatusCode::NOT_FOUND].contains(&status)
            && header(&response, "x-error-code").is_none();
        if is_stray {
            bail!(HubUnreachable::new(format!("it answered {}", status_and_message(response))));
        }
        Err(error_of(response))
    }

    /// Sends a request for the file from byte `start`, and follows redirects. `stop_at` is given
    /// each redirect and its target, and returns true to make that redirect the answer.
    fn send(
        &self,
        method: Method,
        revision: &str,
        name: &str,
        start: u64,
        mut stop_at: impl FnMut(&Response, &Url) -> bool,
    ) -> Result<Response> {
        let revision = revision.replace('/', "%2F");
        let mut url = Url::parse(&format!("{}/{revision}/{name}", self.base_url))?;
        for _ in 0..=MAX_REDIRECTS {
            let mut request = self.http.request(method.clone(), url.clone());
            // Sizes and ranges must count the file's own bytes.
            request = request.header(ACCEPT_ENCODING, "identity");
            if start > 0 {
                request = request.header(RANGE, format!("bytes={start}-"));
            }
            if let Some(token) =
                self.token.as_ref().filter(|t| may_send_token(t, &self.base_url, &url))
            {
                let mut value = HeaderValue::try_from(format!("Bearer {token}"))
                    .context("HF_TOKEN or the token file is malformed")?;
                value.set_sensitive(true);
                request = request.header(AUTHORIZATION, value);
            }
            let response = request.send().map_err(HubUnreachable::caused_by)?;
            if !response.status().is_redirection() {
                return Ok(response);
            }
            url = (header(&response, "location").and_then(|location| url.join(location).ok()))
                .with_context(|| format!("the hub answered {}, to nowhere", response.status()))?;
            if stop_at(&response, &url) {
                return Ok(response);
            }
        }
        bail!("the hub redirects more than {MAX_REDIRECTS} times")
    }
}

/// Whether a request to `url` may carry the token. Any token goes to the endpoint that the user
/// chose. A token that the hub issued also goes to the hub, so that a gated model can be fetched
/// through a mirror that redirects there.
fn may_send_token(token: &str, endpoint: &Url, url: &Url) -> bool {
    let is_hub = HUB_ORIGINS.contains(&&*url.origin().ascii_serialization());
    url.origin() == endpoint.origin() || (is_hub && token.starts_with("hf_"))
}

/// A header's value, or `None` if the header is absent, empty or not UTF-8.
pub(super) fn header<'a>(response: &'a Response, name: &str) -> Option<&'a str> {
    str::from_utf8(response.headers().get(name)?.as_bytes()).ok().filter(|value| !value.is_empty())
}

pub(super) fn content_length(response: &Response) -> Option<u64> {
    header(response, "content-length")?.parse().ok()
}

/// The error for a failed reply: [`HubUnreachable`] if another attempt may succeed, and otherwise
/// [`HubRefusal`].
fn error_of(response: Response) -> anyhow::Error {
    let status = response.status();
    let headers = response.headers().clone();
    let code = header(&response, "x-error-code").unwrap_or_default().to_owned();
    let answer = status_and_message(response);
    match status.as_u16() {
        408 | 429 | 500.. => HubUnreachable::busy(format!("it answered {answer}"), &headers).into(),
        _ => HubRefusal { status, code, answer }.into(),
    }
}

/// An error's status, and the server's message from a header, a JSON body or a plain one.
fn status_and_message(response: Response) -> String {
    let status = response.status();
    let message = header(&response, "x-error-message").map(str::to_owned).or_else(|| {
        let mut body = String::new();
        response.take(MAX_ERROR_BODY).read_to_string(&mut body).ok()?;
        match serde_json::from_str::<serde_json::Value>(&body) {
            Ok(json) => json["error"].as_str().map(str::to_owned),
            Err(_) => Some(body).filter(|body| !body.trim_start().starts_with('<')),
        }
    });
    match message.as_deref().map(str::trim) {
        None | Some("") => status.to_string(),
        Some(message) => format!("{status} ({message})"),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_goes_to_the_endpoint_and_to_its_issuer_alone() {
        let endpoint = Url::parse("https://mirror.example/acme/tiny/resolve").unwrap();
        for (token, url, expected) in [
            ("private", "https://mirror.example:443/other", true),
            ("private", "https://huggingface.co/acme", false),
            ("hf_abc", "https://huggingface.co/acme", true),
            ("hf_abc", "http://huggingface.co/acme", false),
            ("hf_abc", "https://cdn-lfs.huggingface.co/acme", false),
            ("hf_abc", "http://mirror.example/acme", false),
            ("hf_abc", "https://mirror.example:8443/acme", false),
        ] {
            assert_eq!(
                may_send_token(token, &endpoint, &Url::parse(url).unwrap()),
                expected,
                "{url}"
            );
        }
    }
}
