//! The messages of routers as batches, whichever side has made the connection.

pub(crate) mod gnmi;
mod gnmi_path;
pub(crate) mod kvgpb;
pub(super) mod path;
pub(super) mod yang_push;

use crate::base::offload::offload;
use crate::device::{MessageFlags, StreamWriter};
use crate::document::Element;
use crate::schema::NodeId;

/// A smaller message takes less time than the way to another thread is worth.
pub(super) fn is_large(message_bytes: usize) -> bool {
    message_bytes >= 64 << 10
}

/// Does the work on a message of this size where it holds up no connection.
pub(super) async fn offload_if_large<T: Send + 'static>(bytes: usize, work: impl FnOnce() -> T + Send + 'static) -> T {
    if is_large(bytes) { offload(work).await } else { work() }
}

/// The answer to a read: top-level nodes that are all that the stream has.
pub(super) fn write_whole(writer: &StreamWriter, nodes: &[Element]) {
    let mut batch = writer.batch();
    batch.children(&NodeId::ROOT.into(), nodes.iter());
    writer.write(batch.finish(None), MessageFlags::WHOLE);
}
