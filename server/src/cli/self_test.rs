//! `gyre self-test`: a device's kernels against their twins and the CPU, and how fast they are.

use std::io::{self, Write};
use std::num::NonZero;
use std::thread;

use anyhow::{Context, Result, ensure};
use gyre_kernels::reference::{OpReport, OpTiming, TestedBackend};
use gyre_kernels::{Backend, Cpu, Cuda, Isa};

use super::load::DeviceArg;

#[derive(clap::Args)]
pub(crate) struct SelfTest {
    /// The device to test; auto is the GPU if there is one
    #[arg(long, env = "GYRE_DEVICE", default_value = "auto")]
    device: DeviceArg,

    /// Seeded cases for each operation; 8 reach every kernel
    #[arg(long, env = "GYRE_CASES", value_name = "N", default_value = "32")]
    cases: NonZero<u64>,

    /// Only compare, and time nothing
    #[arg(long, env = "GYRE_NO_TIMINGS")]
    no_timings: bool,
}

impl SelfTest {
    pub(super) fn run(self) -> Result<()> {
        let out = &mut io::stdout().lock();
        let threads = thread::available_parallelism().map_or(1, NonZero::get);
        let (cpu, gpu) =
            (|| Cpu::new(threads, None).map(TestedBackend::Cpu), || Cuda::new().map(Box::new));
        let (mut subject, remark) = match self.device {
            DeviceArg::Cpu => (cpu()?, String::new()),
            DeviceArg::Cuda => {
                (TestedBackend::Cuda(gpu().context("--device cuda")?), String::new())
            }
            DeviceArg::Auto => match gpu() {
                Ok(cuda) => (TestedBackend::Cuda(cuda), String::new()),
                Err(reason) => (cpu()?, format!(", because {reason}")),
            },
        };
        let mut reference = Cpu::new(1, Some(Isa::Portable))?;
        let (system, machine) = (std::env::consts::OS, std::env::consts::ARCH);
        writeln!(out, "gyre {} on {system} {machine}", env!("CARGO_PKG_VERSION"))?;
        writeln!(
            out,
            "device: {}{remark}\ncompared with: {}\n",
            subject.describe(),
            reference.describe()
        )?;

        let verdicts = subject.compare(&mut reference, self.cases.get(), false);
        writeln!(out, "Errors are the largest found, as a share of what is allowed.\n")?;
        writeln!(
            out,
            "| operation        | cases | from f64 | from CPU | result |\n|---|---:|---:|---:|---|"
        )?;
        for OpReport { name, cases, error, difference, failure, .. } in &verdicts {
            let result =
                failure.as_ref().map_or("ok".into(), |failure| format!("FAILED {failure}"));
            writeln!(out, "| {name:16} | {cases:5} | {error:8.3} | {difference:8.3} | {result} |")?;
        }
        let failed = verdicts.iter().filter(|verdict| verdict.failure.is_some()).count();
        ensure!(failed == 0, "{failed} of {} operations failed", verdicts.len());
        if self.no_timings {
            return Ok(());
        }

        writeln!(
            out,
            "\n| {:42} | {:>10} | {:>8} | {:>9} |\n|---|---:|---:|---:|",
            "kernel", "µs", "GB/s", "GFLOP/s"
        )?;
        for OpTiming { name, elapsed, bytes, operations, .. } in subject.time()? {
            let rate = |count: usize| format!("{:.2}", count as f64 / elapsed.as_secs_f64() / 1e9);
            let (micros, bytes, operations) =
                (elapsed.as_secs_f64() * 1e6, rate(bytes), operations.map(rate));
            writeln!(
                out,
                "| {name:42} | {micros:10.1} | {bytes:>8} | {:>9} |",
                operations.unwrap_or_default()
            )?;
        }
        Ok(())
    }
}
