//! The messages between the broker and its XPath worker. Each is a length in eight bytes and then JSON.

use std::io::{self, IoSlice, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::AsFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer, SendAncillaryMessage, SendFlags,
    recvmsg, sendmsg,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::schema::libyang::NamedMatch;
use crate::schema::{Listing, Schema};

/// The most that a message may have. A worker's reply is bounded by its memory limit long before.
const MAX_MESSAGE_BYTES: u64 = 16 << 30;

/// The first message to a worker: what it needs to compile the same context as the broker has.
#[derive(Serialize, Deserialize)]
pub(super) struct Modules {
    /// The text of every module and submodule. The worker reads no file, since those may have changed.
    pub texts: Vec<String>,
    pub implemented: Vec<ImplementedModule>,
    pub has_events_as_data: bool,
}

#[derive(Serialize, Deserialize)]
pub(super) struct ImplementedModule {
    pub name: String,
    pub revision: String,
    pub features: Vec<String>,
}

impl Modules {
    pub fn new(schema: &Schema) -> Self {
        let all = schema.listings.iter().flat_map(|module| module.submodules.iter().chain([module]));
        let implemented = |Listing { name, revision, features, .. }: &Listing| ImplementedModule {
            name: name.clone(),
            revision: revision.clone(),
            features: features.clone(),
        };
        Self {
            texts: all.map(|listing| listing.text.to_string()).collect(),
            implemented: schema.listings.iter().filter(|module| module.is_implemented).map(implemented).collect(),
            has_events_as_data: schema.has_events_as_data,
        }
    }
}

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
pub(super) const TIMED_OUT: &[u8] = b"\x0a\0\0\0\0\0\0\0\"TimedOut\"";

pub(super) fn send(socket: &UnixStream, message: &impl Serialize) -> io::Result<()> {
    send_bytes(socket, &serde_json::to_vec(message)?)
}

pub(super) fn send_bytes(mut socket: &UnixStream, bytes: &[u8]) -> io::Result<()> {
    socket.write_all(&(bytes.len() as u64).to_le_bytes())?;
    socket.write_all(bytes)
}

pub(super) fn receive<T: DeserializeOwned>(socket: &UnixStream) -> io::Result<T> {
    Ok(serde_json::from_slice(&receive_bytes(socket)?)?)
}

pub(super) fn receive_bytes(mut socket: &UnixStream) -> io::Result<Vec<u8>> {
    let mut length = [0; 8];
    socket.read_exact(&mut length)?;
    let length = u64::from_le_bytes(length);
    let mut bytes = Vec::new();
    socket.take(length.min(MAX_MESSAGE_BYTES)).read_to_end(&mut bytes)?;
    if bytes.len() as u64 == length { Ok(bytes) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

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
