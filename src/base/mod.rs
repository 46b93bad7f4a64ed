//! What every other folder stands on: text, time, limits, back-off and files. Knows nothing of YANG.

pub(crate) mod backoff;
pub(crate) mod files;
pub(crate) mod limits;
pub(crate) mod text;
pub(crate) mod time;
