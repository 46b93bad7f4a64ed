//! Users, and how they log in.

use std::fmt;
use std::hash::BuildHasher;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock, Weak};
use std::time::Duration;

use argon2::Argon2;
use argon2::password_hash::PasswordVerifier;
use argon2::password_hash::phc::PasswordHash;
use globset::GlobSet;
use parking_lot::RwLock;
use serde_json::{Value as Json, json};
use subtle::ConstantTimeEq;
use tokio::sync::{Mutex, Semaphore};
use tracing::warn;

use crate::base::offload::offload;
use crate::selection::Filter;

/// The delay after a wrong password. It doubles with each further one.
const FIRST_DELAY: Duration = Duration::from_millis(250);
const LONGEST_DELAY: Duration = Duration::from_secs(4);
/// The number of login gates. Each pair of an address and a name is hashed to one, which bounds their memory.
const GATES: usize = 4096;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Admin,
    Reader,
}

impl Role {
    /// Returns the name of the role, which is also that of its group in NACM.
    pub fn name(self) -> &'static str {
        if self == Self::Admin { "admin" } else { "reader" }
    }
}

#[derive(Clone, PartialEq)]
pub(crate) enum Password {
    Plain(String),
    Hashed(Box<PasswordHash>),
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("(hidden)")
    }
}

impl Password {
    /// Reads an Argon2 hash in the PHC string format.
    pub fn from_hash(text: &str) -> Option<Self> {
        let hash = PasswordHash::new(text).ok()?;
        (hash.algorithm.as_str().starts_with("argon2") && hash.hash.is_some()).then(|| Self::Hashed(hash.into()))
    }

    fn accepts(&self, attempt: &[u8]) -> bool {
        match self {
            Self::Plain(password) => password.as_bytes().ct_eq(attempt).into(),
            Self::Hashed(hash) => Argon2::default().verify_password(attempt, &**hash).is_ok(),
        }
    }
}

/// All that a user may see. A confined user changes nothing, and learns nothing of other users.
#[derive(Debug)]
pub(crate) struct Confinement {
    pub devices: Option<GlobSet>,
    pub tags: Option<Filter>,
    /// The globs and the query as they were given.
    pub texts: (Option<Vec<String>>, Option<String>),
}

impl PartialEq for Confinement {
    fn eq(&self, other: &Self) -> bool {
        self.texts == other.texts
    }
}

#[derive(Debug, PartialEq)]
pub(crate) struct User {
    pub name: String,
    pub password: Option<Password>,
    /// The user's keys, in the wire format of SSH.
    pub public_keys: Vec<Vec<u8>>,
    pub role: Role,
    pub confinement: Option<Confinement>,
}

/// Whoever makes a request, once their credentials are checked.
#[derive(Clone, Debug)]
pub(crate) struct Principal {
    /// `None` on a broker without users.
    pub user: Option<Arc<User>>,
    pub peer: Option<SocketAddr>,
    /// The id of the NETCONF session, or 0 for any other protocol.
    pub session: u32,
    /// Whether this is another member of the cluster, which asks on behalf of its own users.
    pub is_member: bool,
}

impl Principal {
    pub fn anonymous(peer: Option<SocketAddr>) -> Self {
        Self { user: None, peer, session: 0, is_member: false }
    }

    /// Returns the principal for a cluster member whose certificate has been checked.
    pub fn member(peer: Option<SocketAddr>) -> Self {
        Self { is_member: true, ..Self::anonymous(peer) }
    }

    pub fn name(&self) -> Option<&str> {
        self.user.as_ref().map(|user| user.name.as_str())
    }

    pub(super) fn role(&self) -> Role {
        self.user.as_ref().map_or(Role::Admin, |user| user.role)
    }

    pub(super) fn confinement(&self) -> Option<&Confinement> {
        self.user.as_ref()?.confinement.as_ref()
    }

    /// Returns whether both are the same owner of subscriptions.
    pub fn is_same_as(&self, other: &Self) -> bool {
        (self.name(), self.session, self.is_member) == (other.name(), other.session, other.is_member)
    }

    /// Returns the leaves with which RFC 6470 names a user.
    pub fn to_json(&self) -> Json {
        let host = self.peer.map(|peer| peer.ip().to_canonical().to_string());
        json!({"username": self.name().unwrap_or("anonymous"), "session-id": self.session, "source-host": host})
    }
}

impl fmt::Display for Principal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = self.name().or(self.is_member.then_some("(member)"));
        let parts = [name.map(Into::into), self.peer.map(|peer| peer.to_string())];
        f.write_str(&parts.into_iter().flatten().collect::<Vec<String>>().join("@"))
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum LoginError {
    #[error("this broker needs a user name and a password")]
    NoCredentials,
    #[error("wrong user name or password")]
    WrongCredentials,
}

pub(crate) struct Users {
    users: RwLock<Arc<[Arc<User>]>>,
    /// The users that a reload has changed or removed, for as long as anybody is logged in as them.
    former: RwLock<Vec<Weak<User>>>,
    /// Checking a hash takes much memory and time by design, so only a few run at once.
    checks: Arc<Semaphore>,
    /// Each gate lets one login attempt through at a time, and holds the delay after its last failure.
    gates: LazyLock<Vec<Arc<Mutex<Duration>>>>,
    hasher: std::hash::RandomState,
}

impl Users {
    pub fn new(users: Vec<User>) -> Self {
        Self {
            users: RwLock::new(users.into_iter().map(Arc::new).collect()),
            former: RwLock::default(),
            checks: Arc::new(Semaphore::new(2)),
            gates: LazyLock::new(|| (0..GATES).map(|_| Arc::default()).collect()),
            hasher: Default::default(),
        }
    }

    pub fn replace(&self, new: Vec<User>) {
        let (mut users, mut former) = (self.users.write(), self.former.write());
        former.retain(|user| user.strong_count() > 0);
        former.extend(users.iter().filter(|user| !new.contains(user)).map(Arc::downgrade));
        *users = new
            .into_iter()
            .map(|user| users.iter().find(|own| ***own == user).cloned().unwrap_or_else(|| user.into()))
            .collect();
    }

    /// Returns whether a login is still valid, which it is not after a reload has changed the user.
    pub fn still_has(&self, who: &Principal) -> bool {
        match &who.user {
            Some(user) => !self.former.read().iter().any(|former| std::ptr::eq(former.as_ptr(), &**user)),
            None => who.is_member || self.all().is_empty(),
        }
    }

    fn all(&self) -> Arc<[Arc<User>]> {
        self.users.read().clone()
    }

    /// Returns an admin if there are no users. The settings then allow only listeners on loopback.
    pub fn anyone(&self, peer: Option<SocketAddr>) -> Option<Principal> {
        self.all().is_empty().then(|| Principal::anonymous(peer))
    }

    /// Checks `credentials`, which are a name and a password.
    pub async fn authenticate(
        &self,
        credentials: Option<(&[u8], &[u8])>,
        peer: Option<SocketAddr>,
    ) -> Result<Principal, LoginError> {
        if let Some(anyone) = self.anyone(peer) {
            return Ok(anyone);
        }
        let (name, attempt) = credentials.ok_or(LoginError::NoCredentials)?;
        let users = self.all();
        let user = users.iter().find(|user| user.name.as_bytes() == name);
        let gate = self.hasher.hash_one((peer.map(|peer| peer.ip()), name)) as usize % GATES;
        let mut delay = self.gates[gate].clone().lock_owned().await;
        // An unknown name costs a check too, so that the time taken does not give names away.
        let (password, attempt) =
            (user.into_iter().chain(&*users).find_map(|user| user.password.clone()), attempt.to_vec());
        let turn = self.checks.clone().acquire_owned().await;
        let is_right = offload(move || (password.is_some_and(|password| password.accepts(&attempt)), turn).0).await;
        if let Some(user) = user.filter(|user| is_right && user.password.is_some()) {
            *delay = Duration::ZERO;
            return Ok(Principal { user: Some(user.clone()), peer, session: 0, is_member: false });
        }
        self.report_failure(name, peer);
        *delay = (*delay * 2).clamp(FIRST_DELAY, LONGEST_DELAY);
        // A task of its own keeps the gate shut even if the peer hangs up.
        let _ = tokio::spawn(async move { tokio::time::sleep(*delay).await }).await;
        Err(LoginError::WrongCredentials)
    }

    /// Returns the principal for a client that has proved that it holds `key`, if the key is the user's.
    pub fn with_key(&self, name: &str, key: &[u8], peer: Option<SocketAddr>) -> Option<Principal> {
        let users = self.all();
        let user = users.iter().find(|user| user.name == name && user.public_keys.iter().any(|known| known == key));
        user.map(|user| Principal { user: Some(user.clone()), peer, session: 0, is_member: false })
            .or_else(|| self.anyone(peer))
    }

    /// Logs a failed login. A name that no user has is left out, since it may be a password.
    pub fn report_failure(&self, name: &[u8], peer: Option<SocketAddr>) {
        let users = self.all();
        let user = users.iter().find(|user| user.name.as_bytes() == name).map_or("(unknown)", |user| &user.name);
        warn!(%user, peer = %peer.map(|peer| peer.to_string()).unwrap_or_default(), "login failed");
    }
}
