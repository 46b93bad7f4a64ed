//! Who is asking, and what they may do.

use std::fmt;
use std::sync::Arc;

use argon2::Argon2;
use argon2::password_hash::PasswordVerifier;
use argon2::password_hash::phc::PasswordHash;
use subtle::ConstantTimeEq;
use tokio::sync::Semaphore;

use super::offload;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    Admin,
    Reader,
}

#[derive(Clone)]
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

#[derive(Clone, Debug)]
pub(crate) struct User {
    pub name: String,
    pub password: Password,
    pub role: Role,
}

/// Whoever makes a request, once their credentials are checked.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Principal {
    /// None where no users are configured.
    pub(super) name: Option<String>,
    pub(super) role: Role,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum AccessError {
    #[error("this broker needs a user name and a password")]
    NoCredentials,
    #[error("wrong user name or password")]
    WrongCredentials,
    #[error("only an admin may do this")]
    NotAdmin,
}

/// Proof that a principal has the admin role.
pub(crate) struct Admin(());

impl Principal {
    pub fn as_admin(&self) -> Result<Admin, AccessError> {
        if self.role == Role::Admin { Ok(Admin(())) } else { Err(AccessError::NotAdmin) }
    }
}

pub(crate) struct Users {
    users: Vec<User>,
    /// Checking a hash takes much memory and time by design, so only a few run at once.
    checks: Arc<Semaphore>,
}

impl Users {
    pub fn new(users: Vec<User>) -> Self {
        Self { users, checks: Arc::new(Semaphore::new(2)) }
    }

    /// With no users, anyone is an admin; the settings then allow only loopback.
    pub async fn authenticate(&self, credentials: Option<(&[u8], &[u8])>) -> Result<Principal, AccessError> {
        let Some(first) = self.users.first() else { return Ok(Principal { name: None, role: Role::Admin }) };
        let (name, attempt) = credentials.ok_or(AccessError::NoCredentials)?;
        let user = self.users.iter().find(|user| user.name.as_bytes() == name);
        // An unknown name costs a check too, so that the time taken does not give names away.
        let (password, attempt) = (user.unwrap_or(first).password.clone(), attempt.to_vec());
        let turn = self.checks.clone().acquire_owned().await;
        let is_right = offload(move || (password.accepts(&attempt), turn).0).await;
        let user = user.filter(|_| is_right).ok_or(AccessError::WrongCredentials)?;
        Ok(Principal { name: Some(user.name.clone()), role: user.role })
    }
}
