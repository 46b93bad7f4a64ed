//! The other end of an incoming connection, and whether it has logged in.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use parking_lot::Mutex;
use tokio::time::Instant;

use crate::base::limits::{LOGIN_TIME, MESSAGE_BYTES, is_memory_short, lack_of_memory};
use crate::broker::{Permit, Quota};

/// Enough for any handshake and login.
const LOGIN_BYTES: usize = 256 << 10;

/// Until it is trusted it is on probation, and its connection fails when it takes too long or sends too much.
#[derive(Clone, Debug)]
pub(crate) struct Peer(Arc<State>);

#[derive(Debug)]
struct State {
    address: SocketAddr,
    is_trusted: AtomicBool,
    /// When the probation began, and the bytes since then.
    probation: Mutex<(Instant, usize)>,
    /// One for each user who has logged in on it.
    seats: Mutex<Vec<Permit>>,
}

impl Peer {
    pub(super) fn new(address: SocketAddr) -> Self {
        let probation = Mutex::new((Instant::now(), 0));
        Self(State { address, is_trusted: false.into(), probation, seats: Mutex::default() }.into())
    }

    pub fn address(&self) -> SocketAddr {
        self.0.address
    }

    pub fn trust(&self) {
        self.0.is_trusted.store(true, Ordering::Relaxed);
    }

    /// Trusts it, and counts it among a user's connections.
    pub fn admit(&self, Quota { connections, .. }: &Quota) -> Result<(), String> {
        let mut seats = self.0.seats.lock();
        if !seats.iter().any(|seat| connections.includes(seat)) {
            seats.push(connections.take()?);
        }
        self.trust();
        Ok(())
    }

    /// After a request that needs no login.
    pub fn extend_probation(&self) {
        *self.0.probation.lock() = (Instant::now(), 0);
    }

    /// When its probation runs out. None if it is trusted.
    pub(super) fn deadline(&self) -> Option<Instant> {
        (!self.0.is_trusted.load(Ordering::Relaxed)).then(|| self.0.probation.lock().0 + LOGIN_TIME.duration())
    }

    /// Of one that is on probation. gRPC reads a whole request before its password.
    pub(super) fn count_bytes(&self, bytes: usize) -> Result<(), String> {
        let (_, total) = &mut *self.0.probation.lock();
        *total += bytes;
        match total.saturating_sub(LOGIN_BYTES) {
            beyond if beyond > MESSAGE_BYTES.get() => {
                Err(format!("it has sent more than {MESSAGE_BYTES} before a login"))
            }
            1.. if is_memory_short() => Err(format!("it has sent much before a login, and {}", lack_of_memory())),
            _ => Ok(()),
        }
    }
}
