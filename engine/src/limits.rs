//! How much of the machine this process may use.

use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System, get_current_pid};

/// Bytes, within the limit of a container or a service if there is one.
pub(crate) struct Memory {
    pub(crate) total: u64,
    pub(crate) available: u64,
}

impl Memory {
    pub(crate) fn probe() -> Self {
        let mut system = System::new();
        system.refresh_memory();
        let mut memory = match system.total_memory() {
            // The system does not say.
            0 => return Self { total: u64::MAX, available: 8 << 30 },
            total => Self { total, available: system.available_memory() },
        };
        // A service's cgroup lies below the root, and a container's may be mounted as the root.
        let own = get_current_pid().ok().and_then(|pid| {
            let only = ProcessesToUpdate::Some(&[pid]);
            system.refresh_processes_specifics(only, false, ProcessRefreshKind::nothing());
            system.process(pid)?.cgroup_limits()
        });
        if let Some(limits) = own.or_else(|| system.cgroup_limits()) {
            memory.total = memory.total.min(limits.total_memory);
            memory.available = memory.available.min(limits.total_memory.saturating_sub(limits.rss));
        }
        memory
    }
}
