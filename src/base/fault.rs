//! The last error of a device, a receiver or a subscription, as the status shows it.

use super::time::Timestamp;

#[derive(Clone, Debug)]
pub(crate) struct Fault {
    pub time: Timestamp,
    pub message: String,
}

impl Fault {
    pub fn now(message: &str) -> Self {
        Self { time: Timestamp::now(), message: message.to_owned() }
    }
}
