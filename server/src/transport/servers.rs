//! Runs the HTTP and gRPC servers, and shuts them down together.

use axum::Router;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::Listener;

#[derive(Default)]
pub(crate) struct RunningServers {
    tasks: JoinSet<std::io::Result<()>>,
    /// Dropping this sender tells every server to stop accepting connections.
    shutdown: watch::Sender<()>,
}

impl RunningServers {
    pub(crate) fn start(&mut self, listener: Listener, router: Router) {
        let mut shutdown = self.shutdown.subscribe();
        let shutdown_requested = async move { _ = shutdown.changed().await };
        // Given the router itself, axum would rebuild it for each connection.
        let service = router.into_make_service();
        let server = axum::serve(listener, service).with_graceful_shutdown(shutdown_requested);
        self.tasks.spawn(server.into_future());
    }

    /// Stops accepting connections, and waits for the open ones to close.
    pub(crate) async fn shut_down(self) {
        drop(self.shutdown);
        self.tasks.join_all().await;
    }
}
