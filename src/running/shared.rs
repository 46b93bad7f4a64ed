//! Where a cluster keeps the running configuration that its members share.

#[tonic::async_trait]
pub(crate) trait ConfigStore: Send + Sync {
    async fn configuration(&self) -> Result<SharedConfiguration, String>;

    /// Replaces the configuration, provided that it and its lock still have the revisions `base`.
    async fn swap(&self, base: Revisions, text: Vec<u8>) -> Result<(), SwapFailure>;

    /// Takes or gives up the lock on the configuration. Returns the other member that has the lock, if any.
    async fn set_lock(&self, is_wanted: bool) -> Result<Option<String>, String>;
}

pub(crate) struct SharedConfiguration {
    /// The configuration, or `None` until a member has stored one.
    pub text: Option<Vec<u8>>,
    pub revisions: Revisions,
    /// The other member on which a session has locked the configuration.
    pub locked_on: Option<String>,
}

/// The revisions of the shared configuration and of its lock. Each is 0 if there is none.
#[derive(Clone, Copy)]
pub(crate) struct Revisions {
    pub configuration: i64,
    pub lock: i64,
}

pub(crate) enum SwapFailure {
    /// Another member has changed the configuration or its lock first.
    Outdated,
    Refused(String),
    /// No answer came, so the change may or may not have been made.
    Unknown(String),
}
