//! Runs work in a forked copy of the process.
//!
//! An XPath comes from a subscriber. It can take libyang any time, and some crash it; neither may cost the broker.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Write};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::time::Duration;

use parking_lot::{RwLock, RwLockReadGuard};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::heap::Usage;
use crate::base::limits::{MEMORY, XPATH_TIME};

/// The child gives way to the broker, so on a busy machine it may take this many times its time on a processor.
const WAITING_FACTOR: u32 = 6;

/// libyang has global locks. One that another thread holds at a fork would stay locked in the child for ever.
static IN_LIBYANG: RwLock<()> = RwLock::new(());

/// Holds off forks. Whoever calls libyang outside of [`isolated`] keeps this meanwhile.
pub(super) fn hold_off_forks() -> RwLockReadGuard<'static, ()> {
    IN_LIBYANG.read()
}

/// `work` may allocate and call libyang, but must take no other lock, since other threads are not copied.
pub(in crate::schema) fn isolated<T: Serialize + DeserializeOwned>(
    time: Duration,
    work: impl FnOnce() -> Result<T, String>,
) -> Result<T, String> {
    let failed = |error: io::Error| format!("cannot run libyang: {error}");
    let (reader, writer) = io::pipe().map_err(failed)?;
    let most_data = Usage::now().map_or(usize::MAX, |usage| usage.data.saturating_add(MEMORY.get() / 4));
    // SAFETY: the child does only what is described above, and leaves by `_exit` without unwinding. The C library makes
    // its allocator usable after a fork.
    let child = unsafe {
        let _nobody_in_libyang = IN_LIBYANG.write();
        let child = libc::fork();
        if child == 0 {
            let mut writer = confine(writer.as_raw_fd(), time, most_data);
            let reply =
                catch_unwind(AssertUnwindSafe(|| serde_json::to_vec(&work()).unwrap_or_default())).unwrap_or_default();
            let _ = writer.write_all(&reply).and_then(|()| writer.write_all(b"\n"));
            libc::_exit(0);
        }
        child
    };
    if child < 0 {
        return Err(failed(io::Error::last_os_error()));
    }
    drop(writer);
    let mut reply = Vec::new();
    // Not to the end: a child that another thread forked meanwhile holds the pipe open too.
    let read = BufReader::new(reader).read_until(b'\n', &mut reply);
    let mut status = 0;
    // SAFETY: `child` is ours and not yet waited for, and `status` is a valid place.
    unsafe { libc::waitpid(child, &raw mut status, 0) };
    read.map_err(failed)?;
    serde_json::from_slice(&reply).unwrap_or_else(|_| {
        Err(match libc::WIFSIGNALED(status).then(|| libc::WTERMSIG(status)) {
            Some(libc::SIGPROF | libc::SIGALRM) if time < XPATH_TIME.duration() => {
                format!("libyang takes more than {time:?} only to check it, which is a fifth of {XPATH_TIME}")
            }
            Some(libc::SIGPROF | libc::SIGALRM) => format!("libyang did not finish within {XPATH_TIME}"),
            _ => "libyang failed on this XPath".into(),
        })
    })
}

/// Bounds a child, and closes all but its pipe, so that no socket of the broker's stays open through it.
///
/// # Safety
/// This is a child after a fork, which uses no descriptor from now on but the one that is returned.
unsafe fn confine(pipe: RawFd, time: Duration, most_data: usize) -> File {
    const KEPT: RawFd = 3;
    let timer = |time: Duration| libc::itimerval {
        it_interval: libc::timeval { tv_sec: 0, tv_usec: 0 },
        it_value: libc::timeval { tv_sec: time.as_secs() as _, tv_usec: time.subsec_micros() as _ },
    };
    // SAFETY: each call takes plain values, or a pointer to one that outlives it. `KEPT` is open, and nothing else uses it.
    unsafe {
        libc::dup2(pipe, KEPT);
        libc::syscall(libc::SYS_close_range, KEPT + 1, libc::c_uint::MAX, 0);
        libc::nice(5);
        libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 });
        libc::setrlimit(libc::RLIMIT_DATA, &libc::rlimit { rlim_cur: most_data as _, rlim_max: most_data as _ });
        libc::setitimer(libc::ITIMER_PROF, &timer(time), std::ptr::null_mut());
        libc::setitimer(libc::ITIMER_REAL, &timer(time * WAITING_FACTOR), std::ptr::null_mut());
        File::from_raw_fd(KEPT)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_come_back_and_a_crash_becomes_an_error() {
        let time = XPATH_TIME.duration();
        assert_eq!(isolated(time, || Ok(vec![7; 100_000])), Ok(vec![7; 100_000]));
        assert_eq!(isolated::<u8>(time, || Err("no".into())), Err("no".into()));
        assert_eq!(isolated::<u8>(time, || std::process::abort()), Err("libyang failed on this XPath".into()));
    }
}
