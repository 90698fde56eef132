//! A client for gyre. Completions and chats work with any server that speaks the OpenAI API.
//!
//! ```no_run
//! use gyre_client::{Client, Request};
//!
//! # async fn example() -> gyre_client::Result<()> {
//! let client = Client::new("http://127.0.0.1:8000")?;
//! let request = Request::completion("Once upon").max_tokens(32).depth("threshold", 0.5);
//! println!("{}", client.send(&request).await?.text());
//! # Ok(())
//! # }
//! ```
//!
//! It runs on tokio, and never retries.

mod client;
mod error;
mod reply;
mod request;
mod stream;

pub use client::{Builder, Client};
pub use error::{Error, Result};
pub use reply::{
    Choice, Completion, Compute, Hint, Likelihood, Model, Solution, Thought, Trace, Usage,
};
pub use request::Request;
pub use stream::Stream;
