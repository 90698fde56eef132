//! Sends the benchmark's requests to one server, and times the chunks of each reply.

use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use gyre_client::{Client, Request};
use serde_json::{Map, Value, json};

use super::ServeBench;

pub(super) struct TargetServer {
    client: Client,
    chat: bool,
    model: String,
    /// The JSON that followed the server's URL on the command line, to add to every request.
    extra_fields: Map<String, Value>,
}

pub(super) struct RequestTiming {
    /// The time from sending the request to each chunk that held output.
    pub(super) chunk_times: Vec<Duration>,
    pub(super) prompt_tokens: u64,
    pub(super) output_tokens: u64,
}

impl TargetServer {
    pub(super) async fn connect(server: &str, args: &ServeBench) -> Result<Self> {
        let (url, extra_fields) = server.split_once(' ').unwrap_or((server, "{}"));
        let extra_fields = serde_json::from_str(extra_fields)
            .with_context(|| format!("what follows {url} is not a JSON object"))?;
        // There is no proxy, because it would be part of what is timed. There is no connection
        // pool, because some servers close a connection after a stream without saying so.
        let mut builder = Client::builder(url).no_proxy().no_pool();
        if let Some(key) = &args.api_key {
            builder = builder.api_key(key);
        }
        let client = builder.timeout(Duration::from_secs(args.timeout.into())).build()?;
        let model = match &args.model {
            Some(name) => name.clone(),
            None => {
                let first = client.models().await?.into_iter().next();
                first.with_context(|| format!("{url} lists no model; name one with --model"))?.id
            }
        };
        Ok(Self { client, chat: args.chat, model, extra_fields })
    }

    pub(super) async fn time_request(
        &self,
        prompt: &str,
        max_tokens: u32,
    ) -> Result<RequestTiming> {
        let request =
            if self.chat { Request::chat([("user", prompt)]) } else { Request::completion(prompt) };
        let mut request = (request.model(&self.model).max_tokens(max_tokens).temperature(0.0))
            .set("ignore_eos", true)
            .set("stream_options", json!({"include_usage": true}));
        for (field, value) in &self.extra_fields {
            request = request.set(field, value.clone());
        }

        let start = Instant::now();
        let mut chunk_times = Vec::new();
        let mut usage = None;
        let mut stream = self.client.stream(&request).await?;
        while let Some(chunk) = stream.next().await? {
            let mut texts =
                chunk.choices.iter().flat_map(|choice| [choice.text(), choice.reasoning()]);
            if texts.any(|text| !text.is_empty()) {
                chunk_times.push(start.elapsed());
            }
            usage = chunk.usage.or(usage);
        }
        // A server that reports no usage is taken to send a token in each chunk.
        let (prompt_tokens, output_tokens) = usage.map_or((0, chunk_times.len() as u64), |usage| {
            (usage.prompt_tokens, usage.completion_tokens)
        });
        Ok(RequestTiming { chunk_times, prompt_tokens, output_tokens })
    }
}
