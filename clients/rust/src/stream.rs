//! A reply that comes as server-sent events.

use std::marker::PhantomData;

use reqwest::Response;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Error, Result};

/// The chunks of a reply. Dropping it cancels the request.
#[derive(Debug)]
pub struct Stream<R> {
    /// `None` once the stream has ended or failed.
    response: Option<Response>,
    lines: Lines,
    chunk: PhantomData<fn() -> R>,
}

impl<R: DeserializeOwned> Stream<R> {
    pub(crate) fn new(response: Response) -> Self {
        Self { response: Some(response), lines: Lines::default(), chunk: PhantomData }
    }

    /// The next chunk, or `None` after the last. A stream that breaks off ends with an error.
    /// No chunk is lost if this future is dropped.
    pub async fn next(&mut self) -> Result<Option<R>> {
        let Some(response) = &mut self.response else { return Ok(None) };
        let chunk = read(response, &mut self.lines).await;
        if !matches!(chunk, Ok(Some(_))) {
            self.response = None;
        }
        chunk
    }
}

async fn read<R: DeserializeOwned>(
    response: &mut Response,
    lines: &mut Lines,
) -> Result<Option<R>> {
    loop {
        if let Some(data) = lines.next_data() {
            return parse(response.url().as_str(), &data);
        }
        let bytes = response.chunk().await;
        let url = response.url().as_str();
        match bytes.map_err(|error| Error::transport(url, error))? {
            Some(bytes) => lines.0.extend_from_slice(&bytes),
            None => return Err(Error::new(url, "the reply was not a whole stream of events")),
        }
    }
}

fn parse<R: DeserializeOwned>(url: &str, data: &[u8]) -> Result<Option<R>> {
    if data == b"[DONE]" {
        return Ok(None);
    }
    let unreadable = |error| Error::unreadable(url, error);
    let event: Value = serde_json::from_slice(data).map_err(unreadable)?;
    // A failure in mid-stream comes under status 200, and must not pass for a short success.
    if !event["error"].is_null() {
        return Err(Error::reported(url, None, data));
    }
    serde_json::from_value(event).map(Some).map_err(unreadable)
}

/// The bytes that have been received but not yet parsed into lines.
#[derive(Debug, Default)]
struct Lines(Vec<u8>);

impl Lines {
    /// Takes the payload of the next whole `data:` line. OpenAI-compatible servers put each event
    /// on a single line.
    fn next_data(&mut self) -> Option<Vec<u8>> {
        loop {
            let end = self.0.iter().position(|&byte| byte == b'\n')?;
            let line: Vec<_> = self.0.drain(..=end).collect();
            if let Some(data) = line.strip_prefix(b"data:") {
                return Some(data.trim_ascii().into());
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::iter;

    use super::*;
    use crate::Completion;

    #[test]
    fn events_are_the_same_however_the_bytes_are_split() {
        let bytes = ": ping\n\ndata: é😀\n\nevent: x\r\ndata:2\r\n\r\ndata: cut".as_bytes();
        for size in 1..=bytes.len() {
            let (mut lines, mut events) = (Lines::default(), Vec::new());
            for part in bytes.chunks(size) {
                lines.0.extend(part);
                events.extend(iter::from_fn(|| lines.next_data()));
            }
            assert_eq!(events, ["é😀".as_bytes(), b"2"]);
        }
    }

    #[test]
    fn reasoning_is_read_once_under_either_name() {
        for keys in [
            r#""reasoning": "hm""#,
            r#""reasoning": null, "reasoning_content": "hm""#,
            r#""reasoning": "hm", "reasoning_content": "hm""#,
        ] {
            let data = format!(r#"{{"choices": [{{"delta": {{{keys}}}}}], "usage": null}}"#);
            let chunk: Completion = parse("", data.as_bytes()).unwrap().unwrap();
            assert_eq!((chunk.text(), chunk.choices[0].reasoning()), ("", "hm"));
        }
    }

    #[test]
    fn an_error_event_is_an_error() {
        let data = br#"{"error": {"message": "a\nb", "code": "lost", "param": null}}"#;
        let error = parse::<Completion>("url", data).unwrap_err();
        assert_eq!(error.to_string(), "url: the server failed a request: a b");
        assert_eq!((error.status(), error.code(), error.param()), (None, Some("lost"), None));
    }
}
