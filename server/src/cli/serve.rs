//! `gyre serve`: listen, load, serve until a signal, drain.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::serve::ListenerExt;
use clap::builder::NonEmptyStringValueParser;
use tokio::net::TcpListener;
use tokio::sync::oneshot;
use tokio::time::timeout;

use super::lineup::{self, LineupArgs};
use super::load::EngineArgs;
use crate::http::{self, App};
use crate::service::{Host, Served};

/// How long replies in progress get to finish: within Kubernetes' default grace of 30 seconds.
const DRAIN: Duration = Duration::from_secs(25);
/// How long their last bytes then get to leave.
const FLUSH: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
pub(crate) struct Serve {
    /// The address to listen on
    #[arg(long, env = "GYRE_HOST", default_value = "127.0.0.1")]
    host: String,

    /// The port to listen on; 0 takes a free one
    #[arg(long, env = "GYRE_PORT", default_value_t = 8000)]
    port: u16,

    /// Require this bearer token on every route but /health and /metrics
    #[arg(long, env = "GYRE_API_KEY", value_name = "KEY", hide_env_values = true)]
    #[arg(value_parser = NonEmptyStringValueParser::new())]
    api_key: Option<String>,

    /// Send a comment on a stream that has been idle this long, for proxies that would close it
    #[arg(long, env = "GYRE_SSE_KEEP_ALIVE", value_name = "SECONDS", value_parser = seconds)]
    sse_keep_alive: Option<Duration>,

    #[command(flatten)]
    lineup: LineupArgs,

    #[command(flatten)]
    engine: EngineArgs,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.001..=86400.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected a number from 0.001 to 86400")
}

impl Serve {
    pub(super) fn run(self) -> Result<()> {
        let runtime = tokio::runtime::Runtime::new()?;
        let outcome = runtime.block_on(self.serve());
        runtime.shutdown_background();
        outcome
    }

    async fn serve(self) -> Result<()> {
        let Self { host, port, api_key, sse_keep_alive, lineup, engine } = self;
        let entries = lineup.entries()?;
        let mut signals = Signals::new()?;
        // The port comes first: it may be taken, and probes should get an answer during the load.
        let listener = (TcpListener::bind((host.as_str(), port)).await)
            .with_context(|| format!("cannot listen on {host}:{port}"))?;
        let address = listener.local_addr()?;
        let exposed = !address.ip().is_loopback() && api_key.is_none();

        let metrics = entries.iter().map(|entry| entry.metrics.clone()).collect();
        let host = Arc::new(Host::new(metrics, api_key));
        let app = Arc::new(App::new(host.clone(), sse_keep_alive));
        let (close, closed) = oneshot::channel::<()>();
        let listener = listener.tap_io(|stream| drop(stream.set_nodelay(true)));
        let server = axum::serve(listener, http::router(app))
            .with_graceful_shutdown(async { drop(closed.await) });
        let server = tokio::spawn(server.into_future());

        let loading = tokio::task::spawn_blocking(move || lineup::load(&entries, &engine));
        let models = tokio::select! {
            models = loading => models??,
            () = signals.next() => return Ok(()),
        };
        host.open(models);
        for model in host.models()?.iter().map(Served::instance) {
            let (name, capacity) = (model.name.escape_debug(), model.engine.capacity());
            let (dtype, device) = (capacity.dtype, &capacity.device);
            tracing::info!("serving {name} in {dtype} on {device} at http://{address}");
        }
        if exposed {
            tracing::warn!("anyone who can reach {address} can use it; consider --api-key");
        }

        signals.next().await;
        tracing::info!("finishing the requests in progress; signal again to stop now");
        let drain = async {
            if timeout(DRAIN, host.drain()).await.is_err() {
                tracing::warn!("cutting off the requests that are left");
            }
            drop(close);
            timeout(FLUSH, server).await.ok();
        };
        tokio::select! {
            () = drain => {}
            () = signals.next() => {}
        }
        Ok(())
    }
}

/// Requests to stop: Ctrl-C and, where there is one, SIGTERM.
#[cfg(unix)]
struct Signals([tokio::signal::unix::Signal; 2]);

#[cfg(unix)]
impl Signals {
    fn new() -> io::Result<Self> {
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self([signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?]))
    }

    async fn next(&mut self) {
        let [interrupt, terminate] = &mut self.0;
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    }
}

#[cfg(windows)]
struct Signals(tokio::signal::windows::CtrlC);

#[cfg(windows)]
impl Signals {
    fn new() -> io::Result<Self> {
        tokio::signal::windows::ctrl_c().map(Self)
    }

    async fn next(&mut self) {
        self.0.recv().await;
    }
}
