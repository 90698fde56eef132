//! Prints an answer as it is written.
//!
//!     cargo run -p gyre-client --example chat http://127.0.0.1:8000

use std::io::{Write, stdout};

use gyre_client::{Client, Request};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let client = Client::new(&std::env::args().nth(1).ok_or("give the server's address")?)?;
    let request = Request::chat([("user", "Why is the sea salty?")]).max_tokens(64).seed(1);

    let mut stream = client.stream(&request).await?;
    while let Some(chunk) = stream.next().await? {
        print!("{}", chunk.text());
        stdout().flush()?;
    }
    println!();
    Ok(())
}
