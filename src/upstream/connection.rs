//! What a protocol implements so that a router can be asked through it.

use std::sync::Arc;
use std::time::Duration;

use super::planner::Request;
use crate::device::{Router, StreamWriter};
use crate::schema::Schema;

/// Why a request or a connection has failed. The driver decides from the variant what to try next.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum SourceError {
    /// The connection is of no more use.
    #[error("{0}")]
    Lost(String),
    /// The router does not accept the login, or permits it nothing.
    #[error("{0}")]
    Denied(String),
    /// The login lacks the permission for this request.
    #[error("{0}")]
    Forbidden(String),
    /// The connection has changed to another dialect, so the request must be planned again.
    #[error("{0}")]
    OtherDialect(String),
    /// This stream is over, and a new one may work.
    #[error("{0}")]
    Ended(String),
    /// The router refuses the request as it is.
    #[error("{0}")]
    Refused(String),
    /// The router has no data at a path.
    #[error("{0}")]
    Absent(String),
    /// The router does not implement a path, or else this whole kind of request.
    #[error("{0}")]
    Unimplemented(String),
    /// The router has no room for another stream.
    #[error("{0}")]
    Busy(String),
    #[error("the period must be at least {0:?}")]
    TooFast(Duration),
}

impl SourceError {
    /// Returns whether a request with other paths might succeed.
    pub(super) fn is_about_paths(&self) -> bool {
        matches!(self, Self::Refused(_) | Self::Absent(_) | Self::Unimplemented(_) | Self::Forbidden(_))
    }
}

/// How requests to one router are written, and what they can hold.
pub(crate) trait Dialect: Send + Sync {
    /// Returns whether the router can send on change.
    fn reports_changes(&self) -> bool {
        true
    }

    fn paths_per_request(&self) -> usize {
        usize::MAX
    }

    /// Returns `request` as it is sent.
    fn write(&self, schema: &Schema, request: &Request) -> WrittenRequest;

    /// Returns a text that is equal for dialects which write alike.
    fn identity(&self) -> String;
}

pub(crate) struct WrittenRequest {
    /// The request, or what it says besides its paths.
    pub message: String,
    pub paths: Vec<String>,
}

/// The dialect of cluster members, which take the paths of RFC 7951 as they are.
pub(super) struct PlainPaths;

impl Dialect for PlainPaths {
    fn write(&self, schema: &Schema, request: &Request) -> WrittenRequest {
        let paths = request.paths.iter().map(|path| path.to_text(schema)).collect();
        WrittenRequest { message: "asked of the cluster member that owns it".into(), paths }
    }

    fn identity(&self) -> String {
        String::new()
    }
}

pub(crate) trait Connector: Sync {
    type Connection: Connection;

    fn connect(&self, router: &Router) -> impl Future<Output = Result<Self::Connection, SourceError>> + Send;
}

pub(crate) trait Connection: Send + Sync {
    /// Returns the names of the modules that the router lists, or none if it lists none.
    fn modules(&self) -> &[String];

    fn dialect(&self) -> Arc<dyn Dialect> {
        Arc::new(PlainPaths)
    }

    /// Returns whether a further stream would start without waiting for another to end.
    fn has_room_for_stream(&self) -> bool {
        true
    }

    /// Serves a read by the first sample of a stream, since the router has met the read itself with `refusal`.
    fn read_by_stream(
        &self,
        _request: &Request,
        _writer: &Arc<StreamWriter>,
        refusal: SourceError,
    ) -> impl Future<Output = Result<(), SourceError>> + Send {
        std::future::ready(Err(refusal))
    }

    /// Makes `request`, and writes its data to `writer`. Only a read ends without an error. Dropping the future ends the
    /// request.
    fn follow(
        &self,
        request: &Request,
        writer: &Arc<StreamWriter>,
    ) -> impl Future<Output = Result<(), SourceError>> + Send;

    /// Waits until the connection is lost, and returns why.
    fn lost(&self) -> impl Future<Output = String> + Send;
}
