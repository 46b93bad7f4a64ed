//! The XPath worker's own process.
//!
//! It has one thread, so it can fork safely, and does so for each job. A job that crashes or runs out of time then costs
//! neither the other jobs nor the compiled modules.

use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicI32, Ordering};
use std::time::Duration;

use rustix::process::{Resource, Rlimit, setrlimit};

use super::WAITING_FACTOR;
use super::protocol::{self, Job, Reply};
use crate::base::heap::Usage;
use crate::schema::helper;
use crate::schema::libyang::Context;
use crate::schema::recipe::Recipe;

/// The socket of the job that this process runs, for the signal handler.
static JOB_SOCKET: AtomicI32 = AtomicI32::new(-1);

/// Compiles the recipe that comes first over `control`, and then serves jobs until that is closed.
pub(in crate::schema) fn serve(control: UnixStream) -> io::Result<()> {
    rustix::thread::set_name(c"tagpush-xpath")?;
    let context = helper::receive::<Recipe>(&control)?.context();
    helper::send(&control, &context.as_ref().map(drop))?;
    let context = context.map_err(io::Error::other)?;
    // SAFETY: the call takes plain values. It has the kernel reap the jobs that have ended.
    unsafe { libc::signal(libc::SIGCHLD, libc::SIG_IGN) };
    while let Some(socket) = protocol::receive_socket(&control)? {
        // SAFETY: this process has one thread, so the child inherits no lock that another thread holds.
        match unsafe { libc::fork() } {
            0 => {
                drop(control);
                let _ = run_job(&context, &socket);
                // SAFETY: the call takes a plain value. It spares the job the time to free the context.
                unsafe { libc::_exit(0) }
            }
            -1 => {
                let reason = format!("cannot run libyang: {}", io::Error::last_os_error());
                let _ = helper::send(&socket, &Reply::Invalid(reason));
            }
            _ => {}
        }
    }
    // Freeing the context would only keep the broker waiting.
    std::mem::forget(context);
    Ok(())
}

fn run_job(context: &Context, socket: &UnixStream) -> io::Result<()> {
    let job: Job = helper::receive(socket)?;
    let json = helper::receive_bytes(socket)?;
    limit_memory(job.memory)?;
    // The job gives way to the broker. A sandbox may forbid this call, which is no reason to fail.
    let _ = rustix::process::nice(5);
    JOB_SOCKET.store(socket.as_raw_fd(), Ordering::Relaxed);
    set_timers(job.time);
    let outcome = match job.has_data {
        true => context.evaluate(json, &job.xpaths),
        false => job.xpaths.iter().try_for_each(|xpath| context.check_xpath(xpath)).map(|()| Vec::new()),
    };
    // A timeout must not write into the middle of the reply.
    set_timers(Duration::ZERO);
    helper::send(socket, &outcome.map_or_else(Reply::Invalid, Reply::Selected))
}

/// Lets this process allocate `bytes` more than it has, and keeps it from dumping core.
fn limit_memory(bytes: usize) -> io::Result<()> {
    let limit = |most| Rlimit { current: most, maximum: most };
    setrlimit(Resource::Core, limit(Some(0)))?;
    let wanted = Usage::now().map(|usage| usage.data.saturating_add(bytes) as u64);
    let allowed = rustix::process::getrlimit(Resource::Data).maximum;
    Ok(setrlimit(Resource::Data, limit(wanted.into_iter().chain(allowed).min()))?)
}

/// Ends the job after `time` on a processor, or a multiple of it in all. Zero stops both timers.
fn set_timers(time: Duration) {
    extern "C" fn report_timeout(_: libc::c_int) {
        // SAFETY: both calls are allowed in a signal handler, and the bytes are static.
        unsafe {
            let reply = protocol::TIMED_OUT;
            libc::write(JOB_SOCKET.load(Ordering::Relaxed), reply.as_ptr().cast(), reply.len());
            libc::_exit(0);
        }
    }
    let timers = [(libc::ITIMER_PROF, libc::SIGPROF, time), (libc::ITIMER_REAL, libc::SIGALRM, time * WAITING_FACTOR)];
    for (timer, signal, time) in timers {
        let value = libc::itimerval {
            it_interval: libc::timeval { tv_sec: 0, tv_usec: 0 },
            it_value: libc::timeval { tv_sec: time.as_secs() as _, tv_usec: time.subsec_micros() as _ },
        };
        // SAFETY: the handler is a function of the right type, and `value` outlives the call.
        unsafe {
            libc::signal(signal, report_timeout as *const () as libc::sighandler_t);
            libc::setitimer(timer, &value, std::ptr::null_mut());
        }
    }
}
