//! NETCONF sessions, their counters, and the lock on the running configuration.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use serde_json::{Value as Json, json};
use tokio_util::sync::CancellationToken;
use tracing::info;

use super::Broker;
use crate::access::Principal;
use crate::base::text::quoted;
use crate::base::time::Timestamp;
use crate::rpc::{ErrorTag, RpcError};

const MODULE: &str = "ietf-netconf";

/// What RFC 6022 counts, for each session and for all.
#[derive(Clone, Copy)]
pub(crate) enum Count {
    Rpc,
    BadRpc,
    RpcError,
    Notification,
}

/// Why a session ends, as RFC 6470 has it.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum SessionEnd {
    Closed,
    Killed { by: u32 },
    Dropped,
    Timeout,
    BadHello,
    Other,
}

struct Entry {
    who: Principal,
    login_time: Timestamp,
    counts: [u32; 4],
    ended: CancellationToken,
}

#[derive(Default)]
pub(super) struct Sessions {
    start_time: Timestamp,
    open: BTreeMap<u32, Entry>,
    last_id: u32,
    /// The session that holds the lock, and since when.
    lock: Option<(u32, Timestamp)>,
    counts: [u32; 4],
    begun: u32,
    bad_hellos: u32,
    dropped: u32,
}

/// An open session. Dropping it ends it.
pub(crate) struct Session {
    pub who: Principal,
    /// Cancelled when the session is killed.
    pub ended: CancellationToken,
    broker: Arc<Broker>,
}

impl Session {
    pub fn count(&self, count: Count) {
        let sessions = &mut *self.broker.sessions.lock();
        let own = sessions.open.get_mut(&self.who.session).map(|entry| &mut entry.counts);
        for counts in own.into_iter().chain([&mut sessions.counts]) {
            counts[count as usize] = counts[count as usize].wrapping_add(1);
        }
    }

    pub fn end(&self, end: SessionEnd) {
        self.broker.end_session(self.who.session, end);
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.end(SessionEnd::Dropped);
    }
}

impl Sessions {
    pub fn new(start_time: Timestamp) -> Mutex<Self> {
        Self { start_time, ..Self::default() }.into()
    }

    pub fn is_locked(&self) -> bool {
        self.lock.is_some()
    }

    pub fn check_unlocked(&self, who: &Principal) -> Result<(), RpcError> {
        match self.lock.filter(|(holder, _)| *holder != who.session) {
            Some((holder, _)) => Err(RpcError::tagged(
                ErrorTag::InUse,
                format!("NETCONF session {holder} has locked the running configuration"),
            )),
            None => Ok(()),
        }
    }

    /// Returns the parts of `/netconf-state` that change.
    pub fn to_json(&self) -> Json {
        let with_counts = |mut json: Json, counts: [u32; 4]| {
            let names = ["in-rpcs", "in-bad-rpcs", "out-rpc-errors", "out-notifications"];
            for (name, count) in names.into_iter().zip(counts) {
                json[name] = count.into();
            }
            json
        };
        let sessions = self.open.values().map(|entry| {
            let mut json = with_counts(entry.who.to_json(), entry.counts);
            (json["transport"], json["login-time"]) = ("netconf-ssh".into(), entry.login_time.to_string().into());
            json
        });
        let lock = self.lock.map(
            |(holder, since)| json!({"global-lock": {"locked-by-session": holder, "locked-time": since.to_string()}}),
        );
        let statistics = json!({"netconf-start-time": self.start_time.to_string(), "in-bad-hellos": self.bad_hellos, "in-sessions": self.begun, "dropped-sessions": self.dropped});
        json!({
            "datastores": {"datastore": [{"name": "running", "locks": lock}]},
            "sessions": {"session": sessions.collect::<Vec<_>>()},
            "statistics": with_counts(statistics, self.counts),
        })
    }
}

impl Broker {
    pub fn open_session(self: &Arc<Self>, mut who: Principal) -> Result<Session, RpcError> {
        let (mut sessions, ended) = (self.sessions.lock(), CancellationToken::new());
        // One connection may carry many sessions, so they are limited too.
        let own = sessions.open.values().filter(|entry| entry.who.name() == who.name());
        let limit = &self.limits.connections_per_user;
        if own.count() >= limit.get() {
            return Err(RpcError::tagged(ErrorTag::ResourceDenied, format!("this user has reached {limit}")));
        }
        while who.session == 0 || sessions.open.contains_key(&who.session) {
            sessions.last_id = sessions.last_id.wrapping_add(1);
            who.session = sessions.last_id;
        }
        sessions.begun = sessions.begun.wrapping_add(1);
        sessions.open.insert(
            who.session,
            Entry { who: who.clone(), login_time: self.now(), counts: [0; 4], ended: ended.clone() },
        );
        info!(session = who.session, user = %who, "NETCONF session started");
        self.publisher.events.record("ietf-netconf-notifications:netconf-session-start", who.to_json());
        Ok(Session { who, ended, broker: self.clone() })
    }

    /// Ends a session, and returns whether it was open.
    fn end_session(&self, id: u32, end: SessionEnd) -> bool {
        let mut sessions = self.sessions.lock();
        let Some(entry) = sessions.open.remove(&id) else { return false };
        if sessions.lock.take_if(|(holder, _)| *holder == id).is_some() {
            self.share_lock_later();
        }
        sessions.bad_hellos = sessions.bad_hellos.wrapping_add((end == SessionEnd::BadHello).into());
        sessions.dropped = sessions
            .dropped
            .wrapping_add(matches!(end, SessionEnd::Dropped | SessionEnd::Timeout | SessionEnd::Other).into());
        entry.ended.cancel();
        let (reason, killer) = match end {
            SessionEnd::Closed => ("closed", None),
            SessionEnd::Killed { by } => ("killed", Some(by)),
            SessionEnd::Dropped => ("dropped", None),
            SessionEnd::Timeout => ("timeout", None),
            SessionEnd::BadHello => ("bad-hello", None),
            SessionEnd::Other => ("other", None),
        };
        info!(session = id, reason, "NETCONF session ended");
        let mut event = entry.who.to_json();
        (event["termination-reason"], event["killed-by"]) = (reason.into(), json!(killer));
        self.publisher.events.record("ietf-netconf-notifications:netconf-session-end", event);
        true
    }

    pub(super) fn end_sessions(&self, is_meant: impl Fn(&Principal) -> bool) {
        let users: Vec<_> = self.sessions.lock().open.values().map(|entry| entry.who.clone()).collect();
        for who in users.iter().filter(|who| is_meant(who)) {
            self.end_session(who.session, SessionEnd::Other);
        }
    }

    pub fn kill_session(&self, who: &Principal, id: u32) -> Result<(), RpcError> {
        self.authorize(who, MODULE, "kill-session")?;
        if id == who.session {
            return Err(
                RpcError::invalid("a session cannot kill itself; use close-session").with_bad_element("session-id")
            );
        }
        self.end_session(id, SessionEnd::Killed { by: who.session })
            .then_some(())
            .ok_or_else(|| RpcError::invalid(format!("there is no session {id}")).with_bad_element("session-id"))
    }

    /// Locks the running configuration. Only a user who may edit it can keep others from it.
    pub async fn lock(self: &Arc<Self>, who: &Principal) -> Result<(), RpcError> {
        self.write_views(&self.authorize(who, MODULE, "lock")?)?;
        self.lock_here(who).await?;
        let in_cluster = async {
            if let Some(member) = self.share_lock().await.map_err(RpcError::unavailable)? {
                // RFC 6241 section 7.5: the session id 0 stands for a holder that is no session of this server.
                let message = format!("a session on the member {} holds the lock", quoted(&member));
                return Err(RpcError::tagged(ErrorTag::LockDenied, message).with_info("session-id", 0));
            }
            // What the session reads under the lock must be the latest.
            self.catch_up().await.map_err(RpcError::unavailable)
        };
        in_cluster.await.inspect_err(|_| {
            self.unlock_here(who);
            self.share_lock_later();
        })
    }

    async fn lock_here(&self, who: &Principal) -> Result<(), RpcError> {
        let _no_edit_is_under_way = self.running.read().await;
        let mut sessions = self.sessions.lock();
        if let Some((holder, _)) = sessions.lock {
            return Err(RpcError::tagged(ErrorTag::LockDenied, format!("session {holder} holds the lock"))
                .with_info("session-id", holder));
        }
        // The session may have been killed meanwhile.
        sessions.lock = sessions.open.contains_key(&who.session).then(|| (who.session, self.now()));
        self.system_changed.notify_one();
        Ok(())
    }

    pub async fn unlock(&self, who: &Principal) -> Result<(), RpcError> {
        self.authorize(who, MODULE, "unlock")?;
        if !self.unlock_here(who) {
            return Err(RpcError::tagged(ErrorTag::OperationFailed, "this session does not hold the lock"));
        }
        // If this fails, the member gives the lock up when etcd is back, or loses it with its lease.
        let _ = self.share_lock().await;
        Ok(())
    }

    /// Releases this member's lock, and returns whether the session had it.
    fn unlock_here(&self, who: &Principal) -> bool {
        let released = self.sessions.lock().lock.take_if(|(holder, _)| *holder == who.session);
        self.system_changed.notify_one();
        released.is_some()
    }

    fn share_lock_later(&self) {
        if let Some(broker) = self.this.upgrade().filter(|_| self.cluster.get().is_some()) {
            tokio::spawn(async move { broker.share_lock().await });
        }
    }

    /// Ends the session that holds the lock, when the lock may have gone with the member's lease. NETCONF has no other
    /// way to tell its holder.
    pub fn end_locking_session(&self) {
        let holder = self.sessions.lock().lock;
        if let Some((session, _)) = holder {
            self.end_session(session, SessionEnd::Other);
        }
    }
}
