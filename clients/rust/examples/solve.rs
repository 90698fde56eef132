//! Watches a solver work on a small Sudoku.
//!
//!     cargo run -p gyre-client --example solve http://127.0.0.1:8000

use gyre_client::{Client, Request};

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let client = Client::new(&std::env::args().nth(1).ok_or("give the server's address")?)?;
    let mut stream = client.stream(&Request::solve("..3. .4.1 .... 12..").seed(1)).await?;
    while let Some(grid) = stream.next().await? {
        match grid.segment {
            Some(number) => println!("segment {number}: {}", grid.solution.replace('\n', " ")),
            None => println!("{}\n{}", grid.solution, if grid.valid { "solved" } else { "wrong" }),
        }
    }
    Ok(())
}
