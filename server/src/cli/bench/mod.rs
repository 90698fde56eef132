//! `gyre bench`: a module for each benchmark, and the report that they all write.

mod depth;
mod forcing;
mod plot;
mod policies;
mod report;
mod serve;
mod text;

#[derive(clap::Subcommand)]
pub(crate) enum BenchCommand {
    /// Sweep exit thresholds and KV rules over a text, to see what they save and what they cost
    Depth(depth::DepthBench),
    /// Load one or more OpenAI-compatible servers, and measure their throughput and latency
    Serve(serve::ServeBench),
    /// Score a text under each unmasking policy, to see what fewer forward passes cost
    Policies(policies::PoliciesBench),
}

impl BenchCommand {
    pub(super) fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Depth(command) => command.run(),
            Self::Serve(command) => command.run(),
            Self::Policies(command) => command.run(),
        }
    }
}
