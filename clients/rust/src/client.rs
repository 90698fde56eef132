//! The client: it sends requests to one server, and reads their replies.

use std::fmt;
use std::time::Duration;

use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, Response};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::Value;

use crate::{Error, Model, Request, Result, Stream};

/// A client of one server. Its clones share one pool of connections.
#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    /// The server's base URL, without a trailing `/v1`.
    root: String,
    api_key: Option<String>,
}

/// The settings of a [`Client`].
#[must_use]
pub struct Builder {
    http: reqwest::ClientBuilder,
    root: String,
    api_key: Option<String>,
}

impl Builder {
    /// Sends this bearer token.
    pub fn api_key(self, key: impl Into<String>) -> Self {
        Self { api_key: Some(key.into()), ..self }
    }

    /// Fails a request that has not ended after this long, a stream included. There is no default.
    pub fn timeout(self, timeout: Duration) -> Self {
        Self { http: self.http.timeout(timeout), ..self }
    }

    /// Disregards the proxies that the environment names.
    pub fn no_proxy(self) -> Self {
        Self { http: self.http.no_proxy(), ..self }
    }

    /// Gives each request a connection of its own.
    pub fn no_pool(self) -> Self {
        Self { http: self.http.pool_max_idle_per_host(0), ..self }
    }

    /// Makes the client, which connects at its first request.
    pub fn build(self) -> Result<Client> {
        let Self { http, root, api_key } = self;
        let http = http.build().map_err(|error| Error::transport(&root, error))?;
        Ok(Client { http, root, api_key })
    }
}

impl Client {
    /// A client with no key. `url` may leave out `http://`, and may end with `/v1`.
    pub fn new(url: &str) -> Result<Self> {
        Self::builder(url).build()
    }

    /// Begins a client that needs a key or other settings. `url` is as for [`Client::new`].
    pub fn builder(url: &str) -> Builder {
        let scheme = if url.contains("://") { "" } else { "http://" };
        let root = format!("{scheme}{}", url.trim_end_matches('/').trim_end_matches("/v1"));
        Builder { http: reqwest::Client::builder(), root, api_key: None }
    }

    /// The models that the server offers.
    pub async fn models(&self) -> Result<Vec<Model>> {
        #[derive(Deserialize)]
        struct List {
            data: Vec<Model>,
        }
        Ok(read::<List>(self.call("/v1/models", None).await?).await?.data)
    }

    /// Waits for the whole reply. Dropping the future cancels the request.
    pub async fn send<R: DeserializeOwned>(&self, request: &Request<R>) -> Result<R> {
        read(self.call(&request.route, Some(request.body.clone())).await?).await
    }

    /// Asks for the reply in chunks, which arrive as they are generated.
    pub async fn stream<R: DeserializeOwned>(&self, request: &Request<R>) -> Result<Stream<R>> {
        let mut body = request.body.clone();
        body["stream"] = true.into();
        self.call(&request.route, Some(body)).await.map(Stream::new)
    }

    async fn call(&self, route: &str, body: Option<Value>) -> Result<Response> {
        let url = format!("{}/{}", self.root, route.trim_start_matches('/'));
        let mut request =
            self.http.request(if body.is_some() { Method::POST } else { Method::GET }, &url);
        if let Some(body) = body {
            request = request.header(CONTENT_TYPE, "application/json").body(body.to_string());
        }
        if let Some(key) = &self.api_key {
            request = request.bearer_auth(key);
        }
        let response = request.send().await.map_err(|error| Error::transport(&url, error))?;
        let status = response.status();
        if !status.is_success() {
            let body = response.bytes().await.unwrap_or_default();
            return Err(Error::reported(&url, Some(status), &body));
        }
        Ok(response)
    }
}

async fn read<R: DeserializeOwned>(response: Response) -> Result<R> {
    let url = response.url().to_string();
    let body = response.bytes().await.map_err(|error| Error::transport(&url, error))?;
    serde_json::from_slice(&body).map_err(|error| Error::unreadable(&url, error))
}

// `Debug` is written by hand for `Client` and `Builder`, so that it never prints the API key.
impl fmt::Debug for Client {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Client").field("url", &self.root).finish_non_exhaustive()
    }
}

impl fmt::Debug for Builder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Builder").field("url", &self.root).finish_non_exhaustive()
    }
}
