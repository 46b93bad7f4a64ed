//! What every other folder stands on: text, time, settings, limits, memory, metrics and tasks. Knows nothing of YANG.

pub(crate) mod backoff;
pub(crate) mod dedup_vec;
pub(crate) mod disk_cache;
pub(crate) mod fault;
pub(crate) mod file_watch;
pub(crate) mod files;
pub(crate) mod globs;
pub(crate) mod gzip;
#[allow(unsafe_code)]
pub(crate) mod heap;
pub(crate) mod labels;
pub(crate) mod limits;
pub(crate) mod memory;
pub(crate) mod metrics;
pub(crate) mod offload;
pub(crate) mod pacer;
pub(crate) mod progress;
pub(crate) mod secret;
pub(crate) mod settings;
pub(crate) mod supervise;
pub(crate) mod text;
pub(crate) mod time;
