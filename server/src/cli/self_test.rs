//! `gyre self-test`: checks a device's kernels against the f64 reference kernels and against the
//! portable CPU kernels, and then times them.

use std::io::{self, Write};
use std::num::NonZero;
use std::thread;

use anyhow::{Context, Result, ensure};
use gyre_kernels::reference::{OpReport, OpTiming, TestedBackend};
use gyre_kernels::{Backend, Cpu, Cuda, Isa};

use super::load::DeviceArg;

#[derive(clap::Args)]
pub(crate) struct SelfTestCommand {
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

impl SelfTestCommand {
    pub(super) fn run(self) -> Result<()> {
        let out = &mut io::stdout().lock();
        let (mut backend, remark) = self.open_backend()?;
        let mut reference = Cpu::new(1, Some(Isa::Portable))?;
        let (system, machine) = (std::env::consts::OS, std::env::consts::ARCH);
        writeln!(out, "gyre {} on {system} {machine}", env!("CARGO_PKG_VERSION"))?;
        writeln!(
            out,
            "device: {}{remark}\ncompared with: {}\n",
            backend.describe(),
            reference.describe()
        )?;

        let must_be_bit_exact = false;
        let reports = backend.compare(&mut reference, self.cases.get(), must_be_bit_exact);
        write_comparisons(out, &reports)?;
        let failed = reports.iter().filter(|report| report.failure.is_some()).count();
        ensure!(failed == 0, "{failed} of {} operations failed", reports.len());
        if !self.no_timings {
            write_timings(out, &mut backend)?;
        }
        Ok(())
    }

    /// The back end to test, and a remark that says why `--device auto` chose the CPU, if it did.
    fn open_backend(&self) -> Result<(TestedBackend, String)> {
        let threads = thread::available_parallelism().map_or(1, NonZero::get);
        let cpu = || Cpu::new(threads, None).map(TestedBackend::Cpu);
        let gpu = || Cuda::new().map(|cuda| TestedBackend::Cuda(Box::new(cuda)));
        Ok(match self.device {
            DeviceArg::Cpu => (cpu()?, String::new()),
            DeviceArg::Cuda => (gpu().context("--device cuda")?, String::new()),
            DeviceArg::Auto => match gpu() {
                Ok(backend) => (backend, String::new()),
                Err(reason) => (cpu()?, format!(", because {reason}")),
            },
        })
    }
}

/// Writes a Markdown table of each operation's largest errors.
fn write_comparisons(out: &mut impl Write, reports: &[OpReport]) -> Result<()> {
    writeln!(out, "Errors are the largest found, as a share of what is allowed.\n")?;
    writeln!(
        out,
        "| operation        | cases | from f64 | from CPU | result |\n|---|---:|---:|---:|---|"
    )?;
    for OpReport { name, cases, error, difference, failure, .. } in reports {
        let result = failure.as_ref().map_or("ok".into(), |failure| format!("FAILED {failure}"));
        writeln!(out, "| {name:16} | {cases:5} | {error:8.3} | {difference:8.3} | {result} |")?;
    }
    Ok(())
}

/// Times the kernels, and writes a Markdown table of their speeds.
fn write_timings(out: &mut impl Write, backend: &mut TestedBackend) -> Result<()> {
    writeln!(
        out,
        "\n| {:42} | {:>10} | {:>8} | {:>9} |\n|---|---:|---:|---:|",
        "kernel", "µs", "GB/s", "GFLOP/s"
    )?;
    for OpTiming { name, elapsed, bytes, operations, .. } in backend.time()? {
        let seconds = elapsed.as_secs_f64();
        let billions_per_second = |count: usize| format!("{:.2}", count as f64 / seconds / 1e9);
        let micros = seconds * 1e6;
        let bandwidth = billions_per_second(bytes);
        let flops = operations.map(billions_per_second).unwrap_or_default();
        writeln!(out, "| {name:42} | {micros:10.1} | {bandwidth:>8} | {flops:>9} |")?;
    }
    Ok(())
}
