//! `gyre serve`: binds its ports, loads the models, serves until a signal comes, and then lets the
//! requests in progress finish.

use std::net::SocketAddr;
use std::num::{NonZeroU64, NonZeroUsize};
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use axum::http::{HeaderValue, Uri};
use clap::builder::NonEmptyStringValueParser;
use tokio::time::{Instant, timeout_at};

use super::load::{EngineArgs, byte_size};
use super::log::LogArgs;
use super::model_list::ModelListArgs;
use super::signals::StopSignals;
use crate::budget::MIN_BUDGET_BYTES;
use crate::http::HttpState;
use crate::loader::{BudgetSettings, load_for_server, log_budget, log_memory};
use crate::service::{ModelHost, RequestLimits, ServedModel};
use crate::transport::{ConnectionLimits, Listener, RunningServers};
use crate::{grpc, http};

#[derive(clap::Args)]
pub(crate) struct ServeCommand {
    /// The address to listen on
    #[arg(long, env = "GYRE_HOST", default_value = "127.0.0.1")]
    host: String,

    /// The port to listen on; 0 takes a free one
    #[arg(long, env = "GYRE_PORT", default_value_t = 8000)]
    port: u16,

    /// Serve gRPC too, on this port; 0 takes a free one
    #[arg(long, env = "GYRE_GRPC_PORT", value_name = "PORT")]
    grpc_port: Option<u16>,

    /// Require this bearer token on every route that does work
    #[arg(long, env = "GYRE_API_KEY", value_name = "KEY", hide_env_values = true)]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    api_key: Option<String>,

    /// Let web pages from these origins call the API; * is any [default: none]
    #[arg(long, env = "GYRE_ALLOWED_ORIGINS", value_name = "ORIGINS", value_delimiter = ',')]
    #[arg(value_parser = parse_origin)]
    allowed_origins: Vec<HeaderValue>,

    /// Send a comment on a stream that has been idle this long, for proxies that would close it
    #[arg(long, env = "GYRE_SSE_KEEP_ALIVE", value_name = "SECONDS", value_parser = parse_seconds)]
    sse_keep_alive: Option<Duration>,

    #[command(flatten)]
    model_list: ModelListArgs,

    #[command(flatten)]
    engine: EngineArgs,

    #[command(flatten)]
    limits: LimitArgs,

    #[command(flatten)]
    pub(super) log: LogArgs,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Limits")]
struct LimitArgs {
    /// Sequences that may wait for each model
    #[arg(long, env = "GYRE_MAX_QUEUED_SEQS", value_name = "N", default_value = "1024")]
    max_queued_seqs: NonZeroUsize,

    /// Passes of one token through a model's core that one request may ask for
    #[arg(long, env = "GYRE_MAX_REQUEST_PASSES", value_name = "N", default_value = "100000000")]
    max_request_passes: NonZeroU64,

    /// Requests that may be on their way in, at work, or on their way out
    #[arg(long, env = "GYRE_MAX_OPEN_REQUESTS", value_name = "N", default_value = "4096")]
    max_open_requests: NonZeroUsize,

    /// The memory that requests may hold together outside the KV pool, such as 2GiB [default: fits
    /// the machine]
    #[arg(long, env = "GYRE_REQUEST_MEMORY", value_name = "SIZE", value_parser = parse_budget)]
    request_memory: Option<u64>,

    /// Drop a client that sends none of its request, or takes none of its reply, for this long
    #[arg(long, env = "GYRE_CLIENT_TIMEOUT", value_name = "SECONDS", default_value = "60")]
    #[arg(value_parser = parse_seconds)]
    client_timeout: Duration,

    // The default is shorter than the 30 seconds that Kubernetes waits before it kills a pod.
    /// How long requests in progress get to finish after SIGTERM, SIGINT or SIGHUP
    #[arg(long, env = "GYRE_SHUTDOWN_TIMEOUT", value_name = "SECONDS", default_value = "25")]
    #[arg(value_parser = parse_seconds)]
    shutdown_timeout: Duration,
}

/// Parses an entry of `--allowed-origins`. It is compared byte for byte with a browser's `Origin`
/// header, so an entry with a path or a trailing slash is refused: it would never match.
fn parse_origin(text: &str) -> Result<HeaderValue, &'static str> {
    let text = text.trim().to_ascii_lowercase();
    let bare = |uri: Uri| Some(format!("{}://{}", uri.scheme()?, uri.authority()?));
    let valid = text == "*" || text.parse().ok().and_then(bare).is_some_and(|bare| bare == text);
    let value = HeaderValue::try_from(text).ok().filter(|_| valid);
    value.ok_or("expected * or an origin such as https://example.com, with no path")
}

fn parse_budget(text: &str) -> Result<u64, String> {
    let size = byte_size(text)?;
    if size < MIN_BUDGET_BYTES {
        return Err(format!("expected at least {}MiB", MIN_BUDGET_BYTES >> 20));
    }
    Ok(size)
}

fn parse_seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=86400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.001 to 86400")
}

impl ServeCommand {
    pub(super) fn run(self) -> Result<()> {
        crate::os::limit_allocator_arenas();
        let runtime = tokio::runtime::Runtime::new()?;
        let outcome = runtime.block_on(self.serve());
        runtime.shutdown_background();
        outcome
    }

    async fn serve(self) -> Result<()> {
        let specs = self.model_list.specs()?;
        let limits = self.limits;
        let mut signals = StopSignals::new()?;
        // The ports are bound before the models load, so that a port in use is reported at once,
        // and so that health probes get an answer during the load.
        let bind = |port| Listener::bind(&self.host, port);
        let listener = bind(self.port).await?;
        let address = listener.address;
        if let Some(warning) = exposure_warning(address, self.api_key.is_some()) {
            tracing::warn!("{warning}");
        }

        let metrics = specs.iter().map(|spec| spec.metrics.clone()).collect();
        let max_open_requests = limits.max_open_requests.get();
        let host = Arc::new(ModelHost::new(
            metrics,
            self.api_key,
            max_open_requests,
            limits.client_timeout,
        ));
        let http_state = Arc::new(HttpState::new(host.clone(), self.sse_keep_alive));
        let mut servers =
            RunningServers::new(ConnectionLimits::new(max_open_requests, limits.client_timeout));
        servers.start(listener, http::router(http_state, self.allowed_origins));
        if let Some(port) = self.grpc_port {
            let listener = bind(port).await?;
            tracing::info!("listening at grpc://{}", listener.address);
            servers.start(listener, grpc::router(host.clone())?);
        }

        let model_limits = RequestLimits {
            max_queued_sequences: limits.max_queued_seqs.get(),
            max_core_passes: limits.max_request_passes.get(),
        };
        let budget =
            BudgetSettings { size: limits.request_memory, max_wait: limits.client_timeout };
        let engine = self.engine;
        let loading = tokio::task::spawn_blocking(move || {
            load_for_server(&specs, &engine.options()?, model_limits, budget)
        });
        let models = tokio::select! {
            models = loading => models??,
            () = signals.next() => return Ok(()),
        };
        tracing::info!("this is gyre {}", env!("CARGO_PKG_VERSION"));
        for model in &models {
            log_memory(model);
        }
        host.start_serving(models);
        log_budget(host.budget()?);
        for model in host.models()?.iter().map(ServedModel::instance) {
            let name = model.name.escape_debug();
            let capacity = model.engine.capacity();
            let (dtype, device) = (capacity.dtype, &capacity.device);
            tracing::info!("serving {name} in {dtype} on {device} at http://{address}");
        }
        tracing::info!("open the playground at http://{address}/");

        signals.next().await;
        tracing::info!("finishing the requests in progress; signal again to stop now");
        let drain = async {
            let deadline = Instant::now() + limits.shutdown_timeout;
            let finish_requests = async {
                host.drain().await;
                servers.deliver_replies().await;
            };
            if timeout_at(deadline, finish_requests).await.is_err() {
                tracing::warn!("cutting off the requests that are left");
                host.abort_requests();
            }
            servers.shut_down(deadline).await;
        };
        tokio::select! {
            () = drain => {}
            () = signals.next() => {}
        }
        Ok(())
    }
}

/// A warning if other machines can reach the server and it has no API key.
fn exposure_warning(address: SocketAddr, has_api_key: bool) -> Option<String> {
    let ip = address.ip().to_canonical();
    (!ip.is_loopback() && !has_api_key)
        .then(|| format!("anyone who can reach {ip} can use this server; consider --api-key"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn listening_beyond_loopback_without_a_key_is_warned_of() {
        let warns = |address: &str, has_api_key| {
            exposure_warning(address.parse().unwrap(), has_api_key).is_some()
        };
        for address in ["0.0.0.0:80", "[::]:80", "192.0.2.1:80"] {
            assert!(warns(address, false) && !warns(address, true), "{address}");
        }
        for address in ["127.0.0.1:80", "127.8.8.8:80", "[::1]:80", "[::ffff:127.0.0.1]:80"] {
            assert!(!warns(address, false), "{address}");
        }
    }
}
