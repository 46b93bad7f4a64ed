//! Which platform a router is.

use std::sync::OnceLock;

use parking_lot::Mutex;

use crate::platform::Platform;
use crate::schema::{NodeId, Provenance, Schema};

/// The evidence of a router's platform, the strongest first.
#[derive(Default)]
pub(super) struct PlatformEvidence {
    pub named: Mutex<Option<&'static Platform>>,
    /// What the router itself has shown.
    pub detected: Mutex<Option<&'static Platform>>,
    of_loaded_modules: OnceLock<&'static Platform>,
}

impl PlatformEvidence {
    pub fn platform(&self, schema: &Schema) -> &'static Platform {
        let of_loaded_modules = || {
            let modules =
                schema.children(NodeId::ROOT).filter(|&top| schema.node(top).provenance == Provenance::Module);
            let modules = modules.map(|top| &*schema.module_of(top).name);
            let listed = Platform::with_modules(schema.listed_modules());
            listed.or_else(|| Platform::with_modules(modules)).unwrap_or(Platform::generic())
        };
        let known = self.named.lock().or(*self.detected.lock());
        known.unwrap_or_else(|| self.of_loaded_modules.get_or_init(of_loaded_modules))
    }
}
