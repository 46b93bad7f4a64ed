//! The limit of open files. Routers and collectors may not take the last descriptors, which an operator needs to see
//! what is wrong.

use std::os::fd::AsRawFd;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// The descriptors that routers and receivers leave free, unless that is over a quarter of the limit.
const RESERVE: u64 = 64;

/// How much of the reserve a connection may use.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum Priority {
    #[default]
    Data,
    /// The gRPC listener, which serves `tagpush status` beside collectors, and the pages for Prometheus may use half.
    Status,
    Health,
}

/// Raises the soft limit of open files to the hard one.
pub(crate) fn raise_file_limit() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    // If this fails, the errors of connections name the limit that holds.
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });
}

/// Fails unless `count` descriptors may be open before one for `priority`.
pub(crate) fn check_open_files(count: u64, priority: Priority) -> Result<(), String> {
    let limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    let reserve = RESERVE.min(limit / 4);
    let left_free = match priority {
        Priority::Data => reserve,
        Priority::Status => reserve / 2,
        Priority::Health => 0,
    };
    if count < limit - left_free {
        return Ok(());
    }
    Err(format!("the limit of {limit} open files is too low; raise it with \"ulimit -Hn\" or systemd's LimitNOFILE"))
}

/// Fails if a new socket has a descriptor of the reserve. The kernel gives out the lowest that is free, so its number
/// says how many are in use.
pub(super) fn check_socket(socket: &impl AsRawFd, priority: Priority) -> Result<(), String> {
    check_open_files(socket.as_raw_fd().unsigned_abs().into(), priority)
}
