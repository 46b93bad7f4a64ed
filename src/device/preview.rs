//! What a router would be asked for some demand, as `tagpush plan` shows it.

use super::Device;
use crate::store::{Demand, Mode};

/// Plans the requests to one router without making them.
pub(crate) trait Previewer: Send + Sync {
    /// Returns the requests that serve `demands`. `withheld` is what their queries select and do not ask for.
    fn preview(&self, device: &Device, demands: &[Demand], withheld: &[Demand]) -> Preview;

    /// Returns a text that is equal for previewers which plan alike.
    fn identity(&self) -> String;
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Preview {
    pub requests: Vec<PreviewedRequest>,
    /// The leaves of the schema that are selected, or needed to evaluate the selection.
    pub leaves_wanted: usize,
    /// The leaves of the schema that the requests return.
    pub leaves_brought: usize,
    /// The paths of the bulk lists that the requests return.
    pub bulk_lists: Vec<String>,
    pub left_out: Vec<LeftOut>,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct PreviewedRequest {
    pub mode: Mode,
    /// The request as the protocol has it: the whole of a NETCONF operation, or the fields of a gNMI request but its paths.
    pub message: String,
    /// The paths as they are sent.
    pub paths: Vec<String>,
}

/// Some wanted data that the router is not asked for.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct LeftOut {
    /// Why it is left out, and how to get it.
    pub reason: String,
    pub leaves: usize,
    pub paths: Vec<String>,
}
