//! Data in: each source keeps one device's store up to date, and reports to the device what goes wrong.

mod file;
mod host;

use std::path::PathBuf;
use std::sync::Arc;

use crate::broker::{Device, Model};

#[derive(Clone, Debug)]
pub(crate) enum Source {
    Host,
    File(PathBuf),
}

impl Source {
    pub fn new_device(&self, name: &str, model: Arc<Model>) -> Device {
        match self {
            Self::Host => Device::new(name, "host", host::counter_leaves(&model.schema), model),
            Self::File(_) => Device::new(name, "file", Vec::new(), model),
        }
    }

    /// What would go wrong if it ran now, as far as that can be told without connecting anywhere.
    pub fn problems(&self, device: &Device) -> Vec<String> {
        match self {
            Self::Host => Vec::new(),
            Self::File(path) => file::problems(device.schema(), path),
        }
    }

    /// Never returns.
    pub async fn run(self, device: Arc<Device>) {
        match self {
            Self::Host => host::run(&device).await,
            Self::File(path) => file::run(device, path.into()).await,
        }
    }
}
