//! Why a request failed.

use std::{error, fmt, iter};

use reqwest::StatusCode;
use serde_json::Value;

/// How much of a response's body an error quotes if the body is not an API error object, as with a
/// proxy's HTML page.
const QUOTED_CHARS: usize = 300;

/// A reply, or why there is none.
pub type Result<T> = std::result::Result<T, Error>;

/// The server refused or failed a request, could not be reached, or sent something unreadable.
/// It prints as one line, with the address and the cause.
#[derive(Clone, Debug)]
pub struct Error {
    line: String,
    status: Option<u16>,
    code: Option<String>,
    param: Option<String>,
}

impl Error {
    /// The HTTP status of a refusal. 429 and 503 are worth trying again.
    pub fn status(&self) -> Option<u16> {
        self.status
    }

    /// The server's name for the error, such as `context_length_exceeded`.
    pub fn code(&self) -> Option<&str> {
        self.code.as_deref()
    }

    /// The field at fault, such as `depth.loops`.
    pub fn param(&self) -> Option<&str> {
        self.param.as_deref()
    }

    pub(crate) fn new(url: &str, cause: impl fmt::Display) -> Self {
        let line = format!("{url}: {cause}").replace(char::is_control, " ");
        Self { line, status: None, code: None, param: None }
    }

    pub(crate) fn transport(url: &str, error: reqwest::Error) -> Self {
        let error: &dyn error::Error = &error;
        let causes = iter::successors(Some(error), |error| error.source());
        Self::new(url, causes.last().unwrap_or(error))
    }

    pub(crate) fn unreadable(url: &str, error: serde_json::Error) -> Self {
        Self::new(url, format!("cannot read the reply: {error}"))
    }

    /// An error that the server reported. `status` is `None` if it came as an event in a stream.
    pub(crate) fn reported(url: &str, status: Option<StatusCode>, body: &[u8]) -> Self {
        let json: Value = serde_json::from_slice(body).unwrap_or_default();
        let field = |key: &str| json["error"][key].as_str().map(str::to_owned);
        let message = field("message")
            .unwrap_or_else(|| String::from_utf8_lossy(body).chars().take(QUOTED_CHARS).collect());
        let heading = status.map_or("the server failed a request".into(), |code| code.to_string());
        Self {
            status: status.map(|status| status.as_u16()),
            code: field("code"),
            param: field("param"),
            ..Self::new(url, format!("{heading}: {message}"))
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.line)
    }
}

impl error::Error for Error {}
