//! Lets easy tokens of a looped model stop early, and shows what that saved.
//!
//!     cargo run -p gyre-client --example early_exit http://127.0.0.1:8000

use gyre_client::{Client, Request};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let client = Client::new(&std::env::args().nth(1).ok_or("give the server's address")?)?;
    let request = Request::completion("The ferry left").max_tokens(12).temperature(0.0);
    let reply = client.send(&request.depth("threshold", 0.5).trace()).await?;

    println!("{}", reply.text());
    if let (Some(trace), Some(compute)) = (&reply.choices[0].trace, &reply.compute) {
        println!("loops: {:?}", trace.loops);
        println!("core passes saved: {}", compute.core_passes_saved);
    }
    Ok(())
}
