//! A server under load, and when the tokens of each request came.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use gyre_client::{Client, Request};
use serde_json::{Map, Value, json};

use super::Load;

pub(super) struct Target {
    client: Client,
    chat: bool,
    model: String,
    extra: Map<String, Value>,
}

pub(super) struct Timing {
    /// From sending the request to each chunk that brought output.
    pub(super) chunks: Vec<Duration>,
    pub(super) prompt_tokens: u64,
    pub(super) output_tokens: u64,
}

impl Target {
    pub(super) async fn connect(server: &str, load: &Load) -> Result<Self> {
        let (url, extra) = server.split_once(' ').unwrap_or((server, "{}"));
        let extra = serde_json::from_str(extra)
            .with_context(|| format!("what follows {url} is not a JSON object"))?;
        // A proxy would be part of what is timed, and some servers close a connection after a
        // stream without saying so.
        let mut builder = Client::builder(url).no_proxy().no_pool();
        if let Some(key) = &load.api_key {
            builder = builder.api_key(key);
        }
        let client = builder.timeout(Duration::from_secs(load.timeout.into())).build()?;
        let model = match &load.model {
            Some(name) => name.clone(),
            None => {
                let first = client.models().await?.into_iter().next();
                first.with_context(|| format!("{url} lists no model; name one with --model"))?.id
            }
        };
        Ok(Self { client, chat: load.chat, model, extra })
    }

    pub(super) async fn time(&self, prompt: &str, max_tokens: u32) -> Result<Timing> {
        let request =
            if self.chat { Request::chat([("user", prompt)]) } else { Request::completion(prompt) };
        let mut request = (request.model(&self.model).max_tokens(max_tokens).temperature(0.0))
            .set("ignore_eos", true)
            .set("stream_options", json!({"include_usage": true}));
        for (field, value) in &self.extra {
            request = request.set(field, value.clone());
        }

        let (start, mut chunks, mut usage) = (Instant::now(), Vec::new(), None);
        let mut stream = self.client.stream(&request).await?;
        while let Some(chunk) = stream.next().await? {
            let mut texts =
                chunk.choices.iter().flat_map(|choice| [choice.text(), choice.reasoning()]);
            if texts.any(|text| !text.is_empty()) {
                chunks.push(start.elapsed());
            }
            usage = chunk.usage.or(usage);
        }
        // A server that reports no usage is taken to send a token in each chunk.
        let (prompt_tokens, output_tokens) = usage
            .map_or((0, chunks.len() as u64), |used| (used.prompt_tokens, used.completion_tokens));
        Ok(Timing { chunks, prompt_tokens, output_tokens })
    }
}
