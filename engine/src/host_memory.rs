//! How much of the machine's memory this process may use.

use std::num::NonZero;
use std::{fs, thread};

use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System, get_current_pid};

/// The address space that glibc's allocator sets aside for the arena of a thread.
const ARENA_BYTES: u64 = 64 << 20;

/// The host's memory, within the limits of this process: its cgroup, `RLIMIT_DATA` and `RLIMIT_AS`.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct HostMemory {
    /// The most bytes that the process may hold.
    pub total: u64,
    /// The bytes that it can still take.
    pub available: u64,
}

impl HostMemory {
    /// Asks the operating system.
    pub fn probe() -> Self {
        let mut memory = Self::of_machine_or_cgroup();
        // Only Linux applies these limits to all allocations, and only Linux has these files.
        let limits = fs::read_to_string("/proc/self/limits").unwrap_or_default();
        let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
        let used = |key| number_after(&status, key).unwrap_or(0) << 10;
        if let Some(limit) = number_after(&limits, "Max data size") {
            memory.restrict(limit, used("VmData:"));
        }
        if let Some(limit) = number_after(&limits, "Max address space") {
            // glibc makes up to eight arenas for each core. If one does not fit, it does without.
            let cores = thread::available_parallelism().map_or(1, NonZero::get) as u64;
            let arenas = (8 * cores * ARENA_BYTES).min(limit / 2);
            memory.restrict(limit, used("VmSize:") + arenas);
        }
        memory
    }

    fn restrict(&mut self, limit: u64, used: u64) {
        self.total = self.total.min(limit);
        self.available = self.available.min(limit.saturating_sub(used));
    }

    fn of_machine_or_cgroup() -> Self {
        let mut system = System::new();
        system.refresh_memory();
        let mut memory = match system.total_memory() {
            // The system does not tell its memory, so set no limit, and assume that 8 GiB are free.
            0 => return Self { total: u64::MAX, available: 8 << 30 },
            total => Self { total, available: system.available_memory() },
        };
        // A service's cgroup lies below the root, and a container's may be mounted as the root.
        let own_limits = get_current_pid().ok().and_then(|pid| {
            let this_process = ProcessesToUpdate::Some(&[pid]);
            system.refresh_processes_specifics(this_process, false, ProcessRefreshKind::nothing());
            system.process(pid)?.cgroup_limits()
        });
        if let Some(limits) = own_limits.or_else(|| system.cgroup_limits()) {
            memory.restrict(limits.total_memory, limits.rss);
        }
        memory
    }
}

/// The number that follows `key` at the start of a line. `None` if a word such as `unlimited` does.
fn number_after(text: &str, key: &str) -> Option<u64> {
    let rest = text.lines().find_map(|line| line.strip_prefix(key))?;
    rest.split_whitespace().next()?.parse().ok()
}
