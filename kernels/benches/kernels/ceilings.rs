//! What the machine can do at best: a plain read of memory, and arithmetic on registers alone.

#![allow(unsafe_code)]

use std::hint::black_box;
use std::{fmt, thread};

use super::best_seconds;

/// The machine's peak rates: bytes read and operations done per second. A rate is 0 where there is
/// no probe for it.
pub(crate) struct Ceilings {
    bytes: f64,
    pub(crate) f32: f64,
    pub(crate) bf16: f64,
    pub(crate) int8: f64,
}

/// The rate of `work`, which returns how much it did, on all threads together.
fn rate(threads: usize, work: impl Fn(usize) -> f64 + Sync) -> f64 {
    let mut done = 0.0;
    let seconds = best_seconds(|| {
        done = thread::scope(|scope| {
            let work = &work;
            let workers: Vec<_> =
                (0..threads).map(|index| scope.spawn(move || work(index))).collect();
            workers.into_iter().map(|worker| worker.join().unwrap()).sum()
        });
    });
    done / seconds
}

/// Makes a closure that runs 15 independent chains of one instruction, and returns how many
/// operations they did: 0 if the processor lacks the instruction.
#[cfg(target_arch = "x86_64")]
macro_rules! probe {
    ($feature:tt, $instruction:literal, $register:literal, $operations:literal) => {
        |_| {
            const ROUNDS: usize = 8_000_000;
            if !is_x86_feature_detected!($feature) {
                return 0.0;
            }
            // SAFETY: the processor was just found to have the instruction, and the loop changes
            // only registers that `clobber_abi` declares.
            unsafe {
                std::arch::asm!(
                    "vzeroall",
                    "2:",
                    ".irp r, 0,1,2,3,4,5,6,7,8,9,10,11,12,13,14",
                    concat!($instruction, " ", $register, "\\r, ", $register, "15, ", $register, "15"),
                    ".endr",
                    "dec rcx",
                    "jnz 2b",
                    "vzeroupper",
                    inout("rcx") ROUNDS => _,
                    clobber_abi("C"),
                );
            }
            (ROUNDS * 15 * $operations) as f64
        }
    };
}

#[cfg(not(target_arch = "x86_64"))]
macro_rules! probe {
    ($($ignored:tt)*) => {
        |_| 0.0
    };
}

impl Ceilings {
    pub(crate) fn measure(threads: usize) -> Self {
        let mut map = memmap2::MmapMut::map_anon(1 << 30).unwrap();
        #[cfg(target_os = "linux")]
        let _ = map.advise(memmap2::Advice::HugePage);
        map.fill(1);
        // Reads one byte of each cache line, from several places at once to keep the bus full.
        let read = |streams: usize| {
            rate(threads, |index| {
                let share = map.chunks(map.len().div_ceil(threads)).nth(index).unwrap();
                let gap = share.len() / streams;
                let mut sum = 0;
                for i in (0..gap).step_by(64) {
                    for stream in 0..streams {
                        sum ^= share[stream * gap + i];
                    }
                }
                black_box(sum);
                share.len() as f64
            })
        };
        let f32 = rate(threads, probe!("avx512f", "vfmadd231ps", "zmm", 32))
            .max(rate(threads, probe!("fma", "vfmadd231ps", "ymm", 16)));
        Self {
            bytes: [read(1), read(3), read(7)].into_iter().fold(0.0, f64::max),
            f32,
            // Without an instruction for them, bf16 values are widened.
            bf16: rate(threads, probe!("avx512bf16", "vdpbf16ps", "zmm", 64)).max(f32),
            int8: rate(threads, probe!("avx512vnni", "vpdpbusd", "zmm", 128))
                .max(rate(threads, probe!("avx2", "vpmaddubsw", "ymm", 64))),
        }
    }

    /// A line of the report, for work whose arithmetic can reach `peak`.
    pub(crate) fn rates(&self, bytes: f64, operations: f64, peak: f64, seconds: f64) -> String {
        let rates =
            format!("{:5.1} GB/s {:6.1} Gop/s", bytes / seconds / 1e9, operations / seconds / 1e9);
        let least = (bytes / self.bytes).max(operations / peak);
        if peak > 0.0 {
            format!("{rates} {:4.0}% of the ceiling", 100.0 * least / seconds)
        } else {
            rates
        }
    }
}

impl fmt::Display for Ceilings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [bytes, f32, bf16, int8] =
            [self.bytes, self.f32, self.bf16, self.int8].map(|rate| rate / 1e9);
        write!(
            f,
            "ceilings: {bytes:.1} GB/s; Gop/s in f32 {f32:.0}, in bf16 {bf16:.0}, in int8 {int8:.0}"
        )
    }
}
