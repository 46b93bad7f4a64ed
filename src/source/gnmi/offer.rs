//! What a router offers in its answer to Capabilities.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use prost::Message;

use crate::base::disk_cache::Key;
use crate::device::Capabilities;
use crate::platform::Platform;
use crate::schema::{ListedModule, ModuleList};
use crate::wire::gnmi::proto::CapabilityResponse;

pub(super) struct Offer {
    /// The hash of the answer.
    pub key: Key,
    pub encodings: Vec<i32>,
    pub list: Arc<ModuleList>,
    pub capabilities: Arc<Capabilities>,
    pub platform: Option<&'static Platform>,
}

impl Offer {
    /// Reads an answer, unless another router holds an equal one. A release lists a thousand modules, and reading them
    /// for each router would be a quarter of the work when a fleet connects.
    pub fn read(answer: &[u8]) -> Result<Arc<Self>, String> {
        static KNOWN: Mutex<Vec<(Key, Weak<Offer>)>> = Mutex::new(Vec::new());
        let key = Key::of_bytes(answer);
        if let Some(known) = KNOWN.lock().iter().filter(|(own, _)| *own == key).find_map(|(_, offer)| offer.upgrade()) {
            return Ok(known);
        }
        let response = CapabilityResponse::decode(answer).map_err(|_| "its Capabilities are not those of gNMI")?;
        let models = response.supported_models.iter();
        let list = ModuleList::new(models.map(|model| ListedModule::from_gnmi_model(&model.name, &model.version)))?;
        let capabilities = Capabilities {
            gnmi_version: response.g_nmi_version.clone(),
            encodings: response.supported_encodings().map(|encoding| encoding.as_str_name()).collect(),
            ..Capabilities::from(&list)
        };
        let offer = Arc::new(Self {
            key,
            encodings: response.supported_encodings,
            platform: Platform::with_modules(list.implemented().map(String::as_str)),
            capabilities: capabilities.into(),
            list: list.into(),
        });
        let mut known = KNOWN.lock();
        known.retain(|(_, offer)| offer.strong_count() > 0);
        known.push((key, Arc::downgrade(&offer)));
        Ok(offer)
    }
}
