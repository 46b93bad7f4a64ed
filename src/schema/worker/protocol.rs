//! The messages between the broker and its XPath worker.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
    recvmsg, sendmsg,
};
use serde::{Deserialize, Serialize};

use crate::schema::libyang::NamedMatch;

/// The first message on a job's socket. The data follows as a message of its own.
#[derive(Serialize, Deserialize)]
pub(super) struct Job {
    pub xpaths: Vec<String>,
    /// Whether the XPaths are to be evaluated on the data, rather than only checked.
    pub has_data: bool,
    /// The processor time that the job may take.
    pub time: Duration,
    /// The bytes that the job may allocate.
    pub memory: usize,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Reply {
    /// For each XPath, the top-level nodes that hold what it selects.
    Selected(Vec<Vec<NamedMatch>>),
    Invalid(String),
    TimedOut,
}

/// [`Reply::TimedOut`] as it is sent, for a signal handler, which may not allocate.
pub(super) const TIMED_OUT: &[u8] = &[1, 0, 0, 0, 0, 0, 0, 0, 2];

/// Passes a copy of `socket` to the process at the other end of `control`.
pub(super) fn send_socket(control: &UnixStream, socket: &UnixStream) -> io::Result<()> {
    let descriptors = [socket.as_fd()];
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut ancillary = SendAncillaryBuffer::new(&mut space);
    ancillary.push(SendAncillaryMessage::ScmRights(&descriptors));
    rustix::io::retry_on_intr(|| sendmsg(control, &[IoSlice::new(&[0])], &mut ancillary, SendFlags::NOSIGNAL))?;
    Ok(())
}

/// Waits for a socket from [`send_socket`]. Returns `None` once the other end has closed `control`.
pub(super) fn receive_socket(control: &UnixStream) -> io::Result<Option<UnixStream>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut ancillary = RecvAncillaryBuffer::new(&mut space);
    rustix::io::retry_on_intr(|| {
        recvmsg(control, &mut [IoSliceMut::new(&mut [0])], &mut ancillary, RecvFlags::empty())
    })?;
    Ok(ancillary.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next().map(UnixStream::from),
        _ => None,
    }))
}
