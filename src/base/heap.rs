//! The C library's heap, which libyang and the rest of the process share.

/// The memory of this process, in bytes.
pub(crate) struct Usage {
    pub resident: usize,
    /// All memory that the process may write, resident or not.
    pub data: usize,
}

impl Usage {
    pub fn now() -> Option<Self> {
        // SAFETY: it takes no pointer.
        let page = usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).ok()?;
        let counts = std::fs::read_to_string("/proc/self/statm").ok()?;
        let bytes = |position: usize| counts.split(' ').nth(position)?.parse::<usize>().ok()?.checked_mul(page);
        Some(Self { resident: bytes(1)?, data: bytes(5)? })
    }
}

/// Gives the pages that are free back to the system. Other C libraries than glibc do so by themselves.
pub(crate) fn trim_heap() {
    #[cfg(target_env = "gnu")]
    // SAFETY: it takes no pointer, and may be called on any thread.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Has two cores share one of glibc's heaps. Call it before there are other threads.
///
/// Data passes between threads, so with a heap for each, every heap grows to hold most of it. Sharing saves 15% of the
/// peak memory of a relay to Prometheus (`docs/performance.md`).
pub(crate) fn limit_heap_count() {
    #[cfg(target_env = "gnu")]
    if ["MALLOC_ARENA_MAX", "GLIBC_TUNABLES"].iter().all(|name| std::env::var_os(name).is_none()) {
        let heaps = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
        // SAFETY: it takes no pointer, and only bounds the heaps that are made later.
        unsafe {
            libc::mallopt(libc::M_ARENA_MAX, heaps.try_into().unwrap_or(libc::c_int::MAX));
        }
    }
}
