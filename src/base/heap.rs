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

/// Gives glibc a heap for each `cores_per_heap` cores. Call it before there are other threads.
///
/// Data passes between threads, so with a heap for each, every heap grows to hold most of it. Sharing saves a tenth of the
/// peak memory of a small relay. In a large fleet that connects, the waits for a shared heap are a sixth of the CPU
/// (`docs/performance.md`).
pub(crate) fn limit_heap_count(cores_per_heap: usize) {
    #[cfg(target_env = "gnu")]
    if ["MALLOC_ARENA_MAX", "GLIBC_TUNABLES"].iter().all(|name| std::env::var_os(name).is_none()) {
        let heaps = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(cores_per_heap));
        // SAFETY: it takes no pointer, and only bounds the heaps that are made later.
        unsafe {
            libc::mallopt(libc::M_ARENA_MAX, heaps.try_into().unwrap_or(libc::c_int::MAX));
        }
    }
}

/// Has glibc keep the few megabytes that a round of updates frees, since the next round would fault them in again.
/// glibc keeps twice the size of the largest block that it has unmapped.
pub(crate) fn keep_freed_buffers() {
    drop(std::hint::black_box(Vec::<u8>::with_capacity(2 << 20)));
}
