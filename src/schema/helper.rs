//! The processes that run libyang for the broker, and the messages to and from them.
//!
//! A helper is this program, started again with exec. The broker never forks, since a fork of a threaded process can
//! inherit a lock that nobody will release. A message is a length in eight bytes, and then a value in postcard's format.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitCode, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{compile, worker};

/// The most that a message may have. A helper's reply is bounded by its memory long before.
const MAX_MESSAGE_BYTES: u64 = 16 << 30;

/// Whether this program calls [`run_if_helper`]. One that only uses the library does not, and must never be started again.
static CAN_BE_HELPER: AtomicBool = AtomicBool::new(false);

pub(super) fn is_available() -> bool {
    CAN_BE_HELPER.load(Ordering::Relaxed)
}

/// Does a helper's work if this process was started as one, and then returns its exit code. Call it before any thread is
/// started.
pub(crate) fn run_if_helper() -> Option<ExitCode> {
    CAN_BE_HELPER.store(true, Ordering::Relaxed);
    let serve = match std::env::args_os().nth(1)?.to_str()? {
        worker::ARGUMENT => worker::serve,
        compile::process::ARGUMENT => compile::process::serve,
        _ => return None,
    };
    let run = || {
        let socket = UnixStream::from(io::stdin().as_fd().try_clone_to_owned()?);
        // From here on `socket` is the only copy, so a forked job can close it.
        rustix::stdio::dup2_stdin(std::fs::File::open("/dev/null")?)?;
        serve(socket)
    };
    // The broker sees every failure as a closed socket, and reports it.
    Some(if run().is_ok() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

/// A running helper. Dropping it ends the process.
pub(super) struct Helper {
    pub child: Child,
    /// The other end of the helper's standard input.
    pub socket: UnixStream,
}

impl Helper {
    pub fn start(argument: &str) -> io::Result<Self> {
        if !is_available() {
            return Err(io::Error::other(
                "the library takes only paths with tests of keys and values; the tagpush command takes any",
            ));
        }
        let (socket, theirs) = UnixStream::pair()?;
        // Once an upgrade has replaced the program's file, only /proc leads to the running version. That path is not the
        // first choice, since under valgrind it leads to valgrind.
        let program = std::env::current_exe().ok().filter(|path| path.exists());
        let child = Command::new(program.unwrap_or_else(|| "/proc/self/exe".into()))
            .arg0("tagpush")
            .arg(argument)
            // Without it, libyang's check of each revision's date looks at /etc/localtime.
            .env("TZ", "UTC0")
            .stdin(OwnedFd::from(theirs))
            .stdout(Stdio::null())
            // A Ctrl-C at the terminal is for the broker, which then ends the helper.
            .process_group(0)
            .spawn()?;
        Ok(Self { child, socket })
    }
}

impl Drop for Helper {
    fn drop(&mut self) {
        // Both calls fail only if the process has already ended and been waited for.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

pub(super) fn send(socket: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    send_bytes(socket, &postcard::to_stdvec(message).map_err(io::Error::other)?)
}

pub(super) fn send_bytes(mut socket: &UnixStream, bytes: &[u8]) -> io::Result<()> {
    socket.write_all(&(bytes.len() as u64).to_le_bytes())?;
    socket.write_all(bytes)
}

pub(super) fn receive<T: DeserializeOwned>(socket: &UnixStream) -> io::Result<T> {
    postcard::from_bytes(&receive_bytes(socket)?).map_err(io::Error::other)
}

pub(super) fn receive_bytes(mut socket: &UnixStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 8];
    socket.read_exact(&mut length)?;
    let length = u64::from_le_bytes(length);
    let mut bytes = Vec::new();
    socket.take(length.min(MAX_MESSAGE_BYTES)).read_to_end(&mut bytes)?;
    if bytes.len() as u64 == length { Ok(bytes) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}
