//! Scores a text on a diffusion model, under two orders of unmasking.
//!
//!     cargo run -p gyre-client --example likelihood http://127.0.0.1:8000

use gyre_client::{Client, Request};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let client = Client::new(&std::env::args().nth(1).ok_or("give the server's address")?)?;
    for policy in ["left_to_right", "margin"] {
        let request = Request::likelihood("The ferry left", " at dawn").diffusion("policy", policy);
        println!("{policy}: {:.3}", client.send(&request).await?.logprob);
    }
    Ok(())
}
