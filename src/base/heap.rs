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

/// Fits glibc's allocator to a broker. Call it before there are other threads.
pub(crate) fn tune_heap() {
    // glibc keeps twice the largest block that was freed. Otherwise it would give back each round's buffers, and the
    // next round would fault them in again.
    drop(std::hint::black_box(Vec::<u8>::with_capacity(2 << 20)));
    // Two cores share a heap. Data passes between threads, and with one for each, every heap grows to hold most of it.
    #[cfg(target_env = "gnu")]
    if ["MALLOC_ARENA_MAX", "GLIBC_TUNABLES"].iter().all(|name| std::env::var_os(name).is_none()) {
        let heaps = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2));
        // SAFETY: it takes no pointer, and only bounds the heaps that are made later.
        unsafe {
            libc::mallopt(libc::M_ARENA_MAX, heaps.try_into().unwrap_or(libc::c_int::MAX));
        }
    }
}
