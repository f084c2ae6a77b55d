//! How much memory this process can have.

/// Three quarters of it. The rest is left for requests that are being checked, and for the system.
pub fn usable_mb() -> u32 {
    total_bytes().and_then(|bytes| u32::try_from((bytes / 4 * 3) >> 20).ok()).unwrap_or(u32::MAX)
}

/// The least of the machine's, the container's, and the limit on the address space.
#[cfg(target_os = "linux")]
fn total_bytes() -> Option<u64> {
    let number_in = |path: &str, label: &str| {
        let text = std::fs::read_to_string(path).ok()?;
        text.lines().find_map(|line| line.strip_prefix(label)?.split_whitespace().next()?.parse::<u64>().ok())
    };
    let bytes = [
        number_in("/proc/meminfo", "MemTotal:").map(|kib| kib << 10),
        number_in("/sys/fs/cgroup/memory.max", ""),
        number_in("/sys/fs/cgroup/memory/memory.limit_in_bytes", ""),
        rustix::process::getrlimit(rustix::process::Resource::As).current,
    ];
    bytes.into_iter().flatten().min()
}

#[cfg(not(target_os = "linux"))]
fn total_bytes() -> Option<u64> {
    let mut system = sysinfo::System::new().ok()?;
    system.refresh_memory();
    Some(system.total_memory()).filter(|&bytes| bytes > 0)
}
