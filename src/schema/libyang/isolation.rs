//! Runs work in a forked copy of the process.
//!
//! An XPath comes from a subscriber. It can take libyang any time, and some crash it; neither may cost the broker.

use std::io::{self, BufRead, BufReader, Write};
use std::panic::{AssertUnwindSafe, catch_unwind};

use parking_lot::{RwLock, RwLockReadGuard};
use serde::Serialize;
use serde::de::DeserializeOwned;

const TIME_LIMIT_SECONDS: u32 = 10;

/// libyang has global locks. One that another thread holds at a fork would stay locked in the child for ever.
static IN_LIBYANG: RwLock<()> = RwLock::new(());

/// Holds off forks. Whoever calls libyang outside of [`isolated`] keeps this meanwhile.
pub(super) fn hold_off_forks() -> RwLockReadGuard<'static, ()> {
    IN_LIBYANG.read()
}

/// `work` may allocate and call libyang, but must take no other lock, since other threads are not copied.
pub(in crate::schema) fn isolated<T: Serialize + DeserializeOwned>(
    work: impl FnOnce() -> Result<T, String>,
) -> Result<T, String> {
    let failed = |error: io::Error| format!("cannot run libyang: {error}");
    let (reader, mut writer) = io::pipe().map_err(failed)?;
    // SAFETY: the child does only what is described above, and leaves by `_exit` without unwinding. The C library makes
    // its allocator usable after a fork.
    let child = unsafe {
        let _nobody_in_libyang = IN_LIBYANG.write();
        let child = libc::fork();
        if child == 0 {
            libc::setrlimit(libc::RLIMIT_CORE, &libc::rlimit { rlim_cur: 0, rlim_max: 0 });
            libc::alarm(TIME_LIMIT_SECONDS);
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
            Some(libc::SIGALRM) => format!("libyang did not finish within {TIME_LIMIT_SECONDS} seconds"),
            _ => "libyang failed on this XPath".into(),
        })
    })
}

#[cfg(test)]
mod tests {
    use super::isolated;

    #[test]
    fn results_come_back_and_a_crash_becomes_an_error() {
        assert_eq!(isolated(|| Ok(vec![7; 100_000])), Ok(vec![7; 100_000]));
        assert_eq!(isolated::<u8>(|| Err("no".into())), Err("no".into()));
        assert_eq!(isolated::<u8>(|| std::process::abort()), Err("libyang failed on this XPath".into()));
    }
}
