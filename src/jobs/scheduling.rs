//! A solve keeps every core busy, and a request should not wait behind it. A higher nice value would see to that, but
//! would also starve the solve beside any other program. A batch thread with a long time slice keeps its fair share of
//! the processor, and a thread that wakes with a shorter slice goes before it. Only Linux has this for each thread.

#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "the kernel only reads `attributes`, which states its own size and outlives the call")]
pub fn run_as_batch() {
    /// Several times the kernel's usual slice. Before Linux 6.12 it is ignored.
    const SLICE_NANOSECONDS: u64 = 20_000_000;
    let attributes = libc::sched_attr {
        size: size_of::<libc::sched_attr>() as u32,
        sched_policy: libc::SCHED_BATCH as u32,
        sched_flags: 0,
        sched_nice: rustix::process::getpriority_process(None).unwrap_or(0),
        sched_priority: 0,
        sched_runtime: SLICE_NANOSECONDS,
        sched_deadline: 0,
        sched_period: 0,
    };
    if unsafe { libc::syscall(libc::SYS_sched_setattr, 0, &raw const attributes, 0) } != 0 {
        tracing::debug!(error = %std::io::Error::last_os_error(), "cannot make a solver thread a batch thread");
    }
}

#[cfg(not(target_os = "linux"))]
pub fn run_as_batch() {}
