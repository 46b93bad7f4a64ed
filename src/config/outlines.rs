//! Makes the models that have more nodes than their modules: those that the catalogue reads, for a router without `yang`,
//! and those that no module describes.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock};

use foldhash::HashMap;

use super::models::{DeviceModel, Loader};
use crate::catalogue::{outline_of, outlined_modules};
use crate::model::{Model, ModelError, Undescribed};
use crate::platform::Platform;
use crate::schema::{ModuleList, Provenance};
use crate::tags::Rules;

/// The top-level modules of the catalogue's outline that a router is taken to have.
pub(super) type OutlinedModules = Arc<BTreeSet<&'static str>>;

/// What is added to a model.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(super) enum Addition {
    Catalogue(OutlinedModules),
    Undescribed,
}

/// Each such model with the one that it is made from, by the address of that one's schema.
#[derive(Default)]
pub(super) struct OutlinedModels(HashMap<(usize, Addition), (Arc<Model>, Arc<Model>)>);

impl OutlinedModels {
    /// Returns whether a model lacks nodes that have been noted since it was made.
    pub fn is_any_outgrown(&self) -> bool {
        self.0.values().any(|(_, model)| model.is_outgrown())
    }
}

/// What a router without `yang` is taken to have.
pub(super) struct AssumedModules {
    pub outlined: OutlinedModules,
    pub has_interfaces: bool,
    /// Whether neither the router's list nor its platform tells which modules it has.
    pub is_guess: bool,
}

impl AssumedModules {
    /// Until a router has given a list, a filter may name the nodes of any vendor.
    pub fn of(list: Option<&ModuleList>, platform: Option<&Platform>) -> Self {
        /// Each outlined module, with the platform that it belongs to.
        static MODULES: LazyLock<BTreeMap<&str, Option<&Platform>>> = LazyLock::new(|| {
            outlined_modules().map(|name| (name, Platform::with_modules([name].into_iter()))).collect()
        });
        static ALL: LazyLock<OutlinedModules> = LazyLock::new(|| Arc::new(MODULES.keys().copied().collect()));
        if list.is_none() && platform.is_none() {
            return Self { outlined: ALL.clone(), has_interfaces: true, is_guess: true };
        }
        let is_listed =
            |name: &str| list.and_then(|list| list.module(name)).is_some_and(|module| module.is_implemented);
        let listed = BTreeSet::from_iter(MODULES.keys().copied().filter(|name| is_listed(name)));
        if !listed.is_empty() || is_listed(INTERFACES) {
            return Self { outlined: listed.into(), has_interfaces: is_listed(INTERFACES), is_guess: false };
        }
        let possible = MODULES.iter().filter(|(_, own)| own.is_none() || **own == platform);
        let outlined = Arc::new(possible.map(|(name, _)| *name).collect());
        Self { outlined, has_interfaces: true, is_guess: platform.is_none() }
    }
}

const INTERFACES: &str = "ietf-interfaces";

impl Loader<'_> {
    /// Returns `base` with the nodes of `addition`.
    pub fn outlined(&mut self, base: DeviceModel, addition: Addition) -> DeviceModel {
        let DeviceModel::Ready(base) = base else { return base };
        let key = (Arc::as_ptr(&base.schema).addr(), addition);
        if let Some((_, model)) = self.models.outlined.0.get(&key) {
            return DeviceModel::Ready(model.clone());
        }
        let known = self.before.outlined.0.get(&key).filter(|(old, _)| old.is_same_as(&base)).map(|(_, model)| model);
        let Some(tags) = self.tags else {
            self.has_missed |= known.is_none();
            return known.cloned().map_or(DeviceModel::Compiling, DeviceModel::Ready);
        };
        let with_tags = |model: &Model| model.retagged(None, &tags.catalogue, &tags.all_files());
        let model = match known.filter(|model| !model.is_outgrown()) {
            Some(known) => with_tags(known),
            None => self
                .make_outlined(&base, &key.1, known.map(|model| &**model), tags.rules.clone())
                .and_then(|new| with_tags(&new)),
        };
        match model {
            Ok(model) => {
                DeviceModel::Ready(self.models.outlined.0.entry(key).or_insert((base, model.into())).1.clone())
            }
            Err(error) => DeviceModel::Failed(error.into()),
        }
    }

    fn make_outlined(
        &self,
        base: &Model,
        addition: &Addition,
        old: Option<&Model>,
        rules: Option<Arc<Rules>>,
    ) -> Result<Model, ModelError> {
        let new_notes = || {
            let changes = self.models.changes.clone();
            Undescribed::new(move |delay| changes.iter().for_each(|changes| changes.clone().announce_after(delay)))
        };
        match addition {
            Addition::Catalogue(modules) => {
                base.with_outline(&outline_of(|name| modules.contains(name)), Provenance::Catalogue, rules)
            }
            Addition::Undescribed => {
                base.keeping(&old.and_then(Model::undescribed).cloned().unwrap_or_else(new_notes), rules)
            }
        }
    }
}
