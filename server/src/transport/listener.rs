//! A TCP listener whose connections close when their client stops reading.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::time::Duration;

use anyhow::Context;
use tokio::net::{TcpListener, TcpStream};
use tokio_io_timeout::TimeoutWriter;

pub(crate) struct Listener {
    socket: TcpListener,
    pub(crate) address: SocketAddr,
    /// How long a write may wait for the client to take a byte before the connection fails.
    write_timeout: Duration,
}

impl Listener {
    pub(crate) async fn bind(
        host: &str,
        port: u16,
        write_timeout: Duration,
    ) -> anyhow::Result<Self> {
        let socket = (TcpListener::bind((host, port)).await)
            .with_context(|| format!("cannot listen on {host}:{port}"))?;
        Ok(Self { address: socket.local_addr()?, socket, write_timeout })
    }
}

impl axum::serve::Listener for Listener {
    type Io = Pin<Box<TimeoutWriter<TcpStream>>>;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Self::Io, SocketAddr) {
        let (stream, peer) = axum::serve::Listener::accept(&mut self.socket).await;
        stream.set_nodelay(true).ok();
        let mut connection = TimeoutWriter::new(stream);
        connection.set_timeout(Some(self.write_timeout));
        (Box::pin(connection), peer)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}
