//! Calls to the operating system that neither the standard library nor our dependencies can make
//! in safe code. This is the only `unsafe` code outside `gyre-kernels`.

#![allow(unsafe_code)]

use tokio::net::TcpStream;

/// How many of the bytes written to `stream` its peer has not acknowledged yet.
#[cfg(target_os = "linux")]
pub(crate) fn unacknowledged_bytes(stream: &TcpStream) -> u64 {
    use std::os::fd::AsRawFd;

    let mut bytes: libc::c_int = 0;
    // SAFETY: The descriptor is open while `stream` is borrowed, and this request writes one `int`
    // through the pointer. If it fails, `bytes` stays 0.
    unsafe { libc::ioctl(stream.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
    bytes.try_into().unwrap_or(0)
}

/// How many of the bytes written to `stream` its peer has not acknowledged yet.
#[cfg(target_os = "macos")]
pub(crate) fn unacknowledged_bytes(stream: &TcpStream) -> u64 {
    use std::os::fd::AsRawFd;

    let mut bytes: libc::c_int = 0;
    let mut len = size_of::<libc::c_int>() as libc::socklen_t;
    let (socket, value) = (stream.as_raw_fd(), (&raw mut bytes).cast());
    // SAFETY: The descriptor is open while `stream` is borrowed, and the call writes at most `len`
    // bytes through `value`. If it fails, `bytes` stays 0.
    unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, libc::SO_NWRITE, value, &raw mut len) };
    bytes.try_into().unwrap_or(0)
}

/// Other systems do not tell, so there a byte counts as acknowledged once it has been written.
#[cfg(not(any(target_os = "linux", target_os = "macos")))]
pub(crate) fn unacknowledged_bytes(_: &TcpStream) -> u64 {
    0
}

/// Whether this process ignores SIGHUP, as it does when `nohup` has started it.
#[cfg(unix)]
pub(crate) fn ignores_hangup() -> bool {
    // SAFETY: A `sigaction` is plain data, for which all zeros are valid. Given no new action, the
    // call changes nothing, and only writes the current action to `current`.
    unsafe {
        let mut current: libc::sigaction = std::mem::zeroed();
        libc::sigaction(libc::SIGHUP, std::ptr::null(), &raw mut current) == 0
            && current.sa_sigaction == libc::SIG_IGN
    }
}

/// Keeps glibc's allocator to a few arenas, if the process has a limit on its data or its address
/// space. Each arena keeps up to 64 MiB mapped after it is freed, which counts towards those limits,
/// and by default there are eight for each core.
#[cfg(all(target_os = "linux", target_env = "gnu"))]
pub(crate) fn limit_allocator_arenas() {
    use rlimit::{INFINITY, Resource};

    const MAX_ARENAS: libc::c_int = 2;
    let is_limited = |resource: Resource| resource.get_soft().is_ok_and(|soft| soft != INFINITY);
    if is_limited(Resource::DATA) || is_limited(Resource::AS) {
        // SAFETY: The call takes two integers, and changes a setting under the allocator's own lock.
        unsafe { libc::mallopt(libc::M_ARENA_MAX, MAX_ARENAS) };
    }
}

/// Other allocators have no such arenas.
#[cfg(not(all(target_os = "linux", target_env = "gnu")))]
pub(crate) fn limit_allocator_arenas() {}
