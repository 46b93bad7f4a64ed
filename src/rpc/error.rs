//! Why a request is refused: the errors of RFC 6241 appendix A, and the identities of RFC 8639 and RFC 8641.

use std::fmt;

use crate::base::time::Centiseconds;
use crate::document::{Element, Space};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ErrorTag {
    InUse,
    InvalidValue,
    TooBig,
    MissingAttribute,
    BadAttribute,
    UnknownAttribute,
    MissingElement,
    BadElement,
    UnknownElement,
    UnknownNamespace,
    AccessDenied,
    LockDenied,
    ResourceDenied,
    DataExists,
    DataMissing,
    OperationNotSupported,
    OperationFailed,
    MalformedMessage,
}

impl ErrorTag {
    pub fn name(self) -> &'static str {
        match self {
            Self::InUse => "in-use",
            Self::InvalidValue => "invalid-value",
            Self::TooBig => "too-big",
            Self::MissingAttribute => "missing-attribute",
            Self::BadAttribute => "bad-attribute",
            Self::UnknownAttribute => "unknown-attribute",
            Self::MissingElement => "missing-element",
            Self::BadElement => "bad-element",
            Self::UnknownElement => "unknown-element",
            Self::UnknownNamespace => "unknown-namespace",
            Self::AccessDenied => "access-denied",
            Self::LockDenied => "lock-denied",
            Self::ResourceDenied => "resource-denied",
            Self::DataExists => "data-exists",
            Self::DataMissing => "data-missing",
            Self::OperationNotSupported => "operation-not-supported",
            Self::OperationFailed => "operation-failed",
            Self::MalformedMessage => "malformed-message",
        }
    }
}

/// Why a subscription is refused, suspended or terminated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Reason {
    CantExclude,
    DatastoreNotSubscribable,
    DscpUnavailable,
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
    /// Its module, its name, and the error-tag that RFC 8640 gives it.
    pub fn facts(self) -> (&'static str, &'static str, ErrorTag) {
        use ErrorTag::{InvalidValue, OperationFailed, OperationNotSupported, ResourceDenied};
        const SN: &str = "ietf-subscribed-notifications";
        const YP: &str = "ietf-yang-push";
        match self {
            Self::CantExclude => (YP, "cant-exclude", OperationNotSupported),
            Self::DatastoreNotSubscribable => (YP, "datastore-not-subscribable", InvalidValue),
            Self::DscpUnavailable => (SN, "dscp-unavailable", InvalidValue),
            Self::EncodingUnsupported => (SN, "encoding-unsupported", InvalidValue),
            Self::FilterUnavailable => (SN, "filter-unavailable", InvalidValue),
            Self::FilterUnsupported => (SN, "filter-unsupported", InvalidValue),
            Self::InsufficientResources => (SN, "insufficient-resources", ResourceDenied),
            Self::NoSuchSubscription => (SN, "no-such-subscription", InvalidValue),
            Self::NoSuchSubscriptionResync => (YP, "no-such-subscription-resync", InvalidValue),
            Self::OnChangeSyncUnsupported => (YP, "on-change-sync-unsupported", OperationNotSupported),
            Self::OnChangeUnsupported => (YP, "on-change-unsupported", OperationNotSupported),
            Self::PeriodUnsupported => (YP, "period-unsupported", InvalidValue),
            Self::SuspensionTimeout => (SN, "suspension-timeout", OperationFailed),
            Self::UnchangingSelection => (YP, "unchanging-selection", OperationFailed),
            Self::UnsupportableVolume => (SN, "unsupportable-volume", OperationFailed),
        }
    }
}

/// As an `error-app-tag` has it: `module:identity`.
impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (module, name, _) = self.facts();
        write!(f, "{module}:{name}")
    }
}

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{message}")]
pub(crate) struct RpcError {
    pub tag: ErrorTag,
    /// None for a fault that the RFCs have no identity for.
    pub reason: Option<Reason>,
    pub message: String,
    pub period_hint: Option<Centiseconds>,
    pub details: Box<Details>,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Details {
    pub app_tag: Option<String>,
    /// As RFC 7951 writes it.
    pub path: Option<String>,
    /// The leaves of `error-info` that RFC 6241 defines.
    pub info: Vec<(&'static str, String)>,
    /// Whether a resource that was asked for by name does not exist.
    pub is_not_found: bool,
    /// Whether a device is at fault, so that trying later may help.
    pub is_unavailable: bool,
}

impl RpcError {
    pub fn new(reason: Reason, message: impl Into<String>) -> Self {
        Self { reason: Some(reason), ..Self::tagged(reason.facts().2, message) }
    }

    pub fn tagged(tag: ErrorTag, message: impl Into<String>) -> Self {
        Self { tag, reason: None, message: message.into(), period_hint: None, details: Box::default() }
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        let mut rpc_error = Self::tagged(ErrorTag::OperationFailed, message);
        rpc_error.details.is_unavailable = true;
        rpc_error
    }

    pub fn invalid(message: impl Into<String>) -> Self {
        Self::tagged(ErrorTag::InvalidValue, message)
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        let mut rpc_error = Self::invalid(message);
        rpc_error.details.is_not_found = true;
        rpc_error
    }

    pub fn too_short(least: Centiseconds, message: impl Into<String>) -> Self {
        Self { period_hint: Some(least), ..Self::new(Reason::PeriodUnsupported, message) }
    }

    /// An empty path is none.
    pub fn at(tag: ErrorTag, path: String, message: &str) -> Self {
        Self::tagged(tag, message).within(path)
    }

    /// Says where the fault is, unless that is known.
    pub fn within(mut self, path: String) -> Self {
        if self.details.path.is_none() && !path.is_empty() {
            self.message = format!("{path}: {}", self.message);
            self.details.path = Some(path);
        }
        self
    }

    pub fn with_info(mut self, name: &'static str, text: impl ToString) -> Self {
        self.details.info.push((name, text.to_string()));
        self
    }

    pub fn with_app_tag(mut self, app_tag: &str) -> Self {
        self.details.app_tag = Some(app_tag.into());
        self
    }

    pub fn about(self, element: &str) -> Self {
        self.with_info("bad-element", element)
    }

    /// Names its namespace too.
    pub fn about_element(self, element: &Element) -> Self {
        match &element.space {
            Space::Unstated => self.about(&element.name),
            Space::Module(space) | Space::Namespace(space) => {
                self.about(&element.name).with_info("bad-namespace", space)
            }
        }
    }

    pub fn about_attribute(self, attribute: &str, element: &str) -> Self {
        self.with_info("bad-attribute", attribute).about(element)
    }

    pub fn app_tag(&self) -> Option<String> {
        self.reason.map(|reason| reason.to_string()).or_else(|| self.details.app_tag.clone())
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
