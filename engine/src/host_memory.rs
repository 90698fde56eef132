//! How much of the machine's memory this process may use.

use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System, get_current_pid};

/// The bytes of memory, within the limit of a container or a service if there is one.
pub(crate) struct HostMemory {
    pub(crate) total: u64,
    pub(crate) available: u64,
}

impl HostMemory {
    pub(crate) fn probe() -> Self {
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
            memory.total = memory.total.min(limits.total_memory);
            memory.available = memory.available.min(limits.total_memory.saturating_sub(limits.rss));
        }
        memory
    }
}
