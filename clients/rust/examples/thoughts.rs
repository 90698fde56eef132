//! Lets a latent model think for three steps, and shows what each thought reads as.
//!
//!     cargo run -p gyre-client --example thoughts http://127.0.0.1:8000

use gyre_client::{Client, Request};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let client = Client::new(&std::env::args().nth(1).ok_or("give the server's address")?)?;
    let request = Request::completion("What is 3 times 6?").max_tokens(8).temperature(0.0);
    let reply = client.send(&request.latent("steps", 3).trace()).await?;

    let thoughts = reply.choices[0].trace.iter().flat_map(|trace| trace.thoughts.iter().flatten());
    for thought in thoughts.flatten() {
        println!("thought: {}", thought.hint[0].token);
    }
    println!("{}", reply.text());
    Ok(())
}
