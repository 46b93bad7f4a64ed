//! Dial-in: each protocol is a thin translation of the broker's operations.

pub(crate) mod grpc;
pub(crate) mod http;
mod metrics;
