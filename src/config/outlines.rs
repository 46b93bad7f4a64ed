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

/// Returns the modules to outline for a router that lists the modules `list`, and whether it has ietf-interfaces too.
/// Until a router has given a list, a filter may name the nodes of any vendor.
pub(super) fn modules_to_outline(list: Option<&ModuleList>, platform: Option<&Platform>) -> (OutlinedModules, bool) {
    /// Each outlined module, with the platform that it belongs to.
    static MODULES: LazyLock<BTreeMap<&str, Option<&Platform>>> =
        LazyLock::new(|| outlined_modules().map(|name| (name, Platform::with_modules([name].into_iter()))).collect());
    static ALL: LazyLock<OutlinedModules> = LazyLock::new(|| Arc::new(MODULES.keys().copied().collect()));
    if list.is_none() && platform.is_none() {
        return (ALL.clone(), true);
    }
    let is_listed = |name: &str| list.is_some_and(|list| is_listed(list, name));
    let listed = BTreeSet::from_iter(MODULES.keys().copied().filter(|name| is_listed(name)));
    if !listed.is_empty() || is_listed(INTERFACES) {
        return (listed.into(), is_listed(INTERFACES));
    }
    let possible = MODULES.iter().filter(|(_, own)| own.is_none() || **own == platform);
    (Arc::new(possible.map(|(name, _)| *name).collect()), true)
}

/// Returns whether the router's `list` or its `platform` tells which of the catalogue's modules it has.
pub(super) fn is_known(list: Option<&ModuleList>, platform: Option<&Platform>) -> bool {
    let is_of_use = |list: &ModuleList| outlined_modules().chain([INTERFACES]).any(|name| is_listed(list, name));
    platform.is_some() || list.is_some_and(is_of_use)
}

fn is_listed(list: &ModuleList, name: &str) -> bool {
    list.module(name).is_some_and(|module| module.is_implemented)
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
