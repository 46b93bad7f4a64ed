//! What the fuzz targets need of the broker's inside.

use std::path::Path;
use std::sync::Arc;

use crate::broker::{Broker, Fleet, Clock, Device, Export, ReceiverFactory, Parts, Principal, Protocols, RunningFile};
use crate::base::time::Timestamp;
use crate::document::Element;
use crate::encode::Encoding;
use crate::store::Row;
use crate::subscription::Source;

/// So that no input makes it connect anywhere.
struct NoReceivers;

impl ReceiverFactory for NoReceivers {
    fn export(&self, _: &Element) -> Result<Export, String> {
        Err("there are no receivers here".into())
    }

    fn check(&self, _: &Element, _: Source, _: Encoding) -> Result<(), String> {
        Ok(())
    }
}

/// With its admin.
pub(crate) fn broker_of(device: Arc<Device>, state: &Path) -> (Arc<Broker>, Principal) {
    let parts = Parts {
        fleet: Fleet::new(vec![device]),
        running: RunningFile::load(state.into()).unwrap(),
        users: Vec::new(),
        receivers: Vec::new(),
        subscriptions: Vec::new(),
        receiver_factory: Box::new(NoReceivers),
        protocols: Protocols::default(),
        clock: Clock::new(Timestamp::now),
    };
    (Broker::new(parts).unwrap().0, Principal::anonymous(None))
}

pub(crate) fn data_of(device: &Device) -> Row {
    device.store.snapshot().root.clone()
}
