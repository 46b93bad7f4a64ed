//! The error identities of RFC 8639 and RFC 8641.

use std::fmt;

use super::notification::{SUBSCRIBED_NOTIFICATIONS, YANG_PUSH};
use crate::encode::Module;
use crate::selection::FilterError;
use crate::time::Centiseconds;

/// Why a request is refused, or a subscription suspended or terminated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    CantExclude,
    DatastoreNotSubscribable,
    EncodingUnsupported,
    FilterUnavailable,
    FilterUnsupported,
    InsufficientResources,
    NoSuchSubscription,
    NoSuchSubscriptionResync,
    OnChangeSyncUnsupported,
    OnChangeUnsupported,
    PeriodUnsupported,
    SuspensionTimeout,
    UnchangingSelection,
    UnsupportableVolume,
}

impl Reason {
    pub(super) fn identity(self) -> (Module, &'static str) {
        match self {
            Self::CantExclude => (YANG_PUSH, "cant-exclude"),
            Self::DatastoreNotSubscribable => (YANG_PUSH, "datastore-not-subscribable"),
            Self::EncodingUnsupported => (SUBSCRIBED_NOTIFICATIONS, "encoding-unsupported"),
            Self::FilterUnavailable => (SUBSCRIBED_NOTIFICATIONS, "filter-unavailable"),
            Self::FilterUnsupported => (SUBSCRIBED_NOTIFICATIONS, "filter-unsupported"),
            Self::InsufficientResources => (SUBSCRIBED_NOTIFICATIONS, "insufficient-resources"),
            Self::NoSuchSubscription => (SUBSCRIBED_NOTIFICATIONS, "no-such-subscription"),
            Self::NoSuchSubscriptionResync => (YANG_PUSH, "no-such-subscription-resync"),
            Self::OnChangeSyncUnsupported => (YANG_PUSH, "on-change-sync-unsupported"),
            Self::OnChangeUnsupported => (YANG_PUSH, "on-change-unsupported"),
            Self::PeriodUnsupported => (YANG_PUSH, "period-unsupported"),
            Self::SuspensionTimeout => (SUBSCRIBED_NOTIFICATIONS, "suspension-timeout"),
            Self::UnchangingSelection => (YANG_PUSH, "unchanging-selection"),
            Self::UnsupportableVolume => (SUBSCRIBED_NOTIFICATIONS, "unsupportable-volume"),
        }
    }
}

/// As an `error-app-tag` has it: `module:identity`.
impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (module, name) = self.identity();
        write!(f, "{}:{name}", module.name)
    }
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Refusal {
    /// None for a fault that the RFCs have no identity for.
    pub reason: Option<Reason>,
    pub message: String,
    pub period_hint: Option<Centiseconds>,
}

impl Refusal {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason: Some(reason), ..Self::invalid(message) }
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self { reason: None, message: message.into(), period_hint: None }
    }

    /// RFC 8641's `filter-failure-hint`.
    pub fn filter_hint(&self) -> Option<&str> {
        let is_about_filter = matches!(
            self.reason,
            Some(Reason::FilterUnsupported | Reason::UnchangingSelection | Reason::OnChangeUnsupported)
        );
        is_about_filter.then_some(&self.message)
    }
}

impl From<FilterError> for Refusal {
    fn from(error: FilterError) -> Self {
        Self::new(Reason::FilterUnsupported, error.to_string())
    }
}
