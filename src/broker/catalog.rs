//! The devices, and what a filter means on them. Its work can take long, so callers keep it off the I/O threads.

use std::collections::BTreeSet;
use std::sync::Arc;

use globset::Glob;

use super::aggregate::Aggregate;
use super::device::Device;
use super::feed::Feed;
use super::model::{Model, is_counter};
use crate::encode::Encoding;
use crate::schema::{Kind, Schema};
use crate::selection::{Compilation, Filter, FilterError, Qualify, Selection, Xpath};
use crate::subscription::{Description, Reason, Refusal};
use crate::tags::{TagFile, TagIndex};
use crate::text::{quoted, suggestion};

const MAX_GLOBS: usize = 1024;
const MAX_GLOB_BYTES: usize = 256;

#[derive(Default)]
pub(crate) struct Catalog {
    /// Those of the aggregates come last.
    pub devices: Vec<Arc<Device>>,
    /// The position of the device for requests that name none.
    pub default_device: usize,
    pub tag_files: Vec<Arc<TagFile>>,
    pub aggregates: Vec<Arc<Aggregate>>,
}

/// What to do with a filter that looks like a slip.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Strictness {
    Refuse,
    /// For a filter that was accepted before, and has lost its meaning through a change of tags.
    Tolerate,
}

/// A model as it is tagged at one moment.
type Tagged = (Arc<Schema>, Arc<TagIndex>);

/// Which data a request is about.
#[derive(Clone, Debug)]
pub(crate) struct Target {
    pub filter: Filter,
    /// Globs. With none, the default device.
    pub devices: Vec<String>,
}

/// A target, compiled for each of its devices.
pub(crate) struct Plan {
    pub(super) target: Target,
    pub(super) feeds: Vec<Arc<Feed>>,
    pub description: Description,
    pub warnings: Vec<String>,
}

impl Plan {
    /// Whether a receiver could tell no difference.
    pub(super) fn is_same_as(&self, other: &Self) -> bool {
        self.feeds.iter().zip(&other.feeds).all(|(a, b)| Arc::ptr_eq(a, b))
            && self.description.counter_paths == other.description.counter_paths
    }
}

impl Catalog {
    pub fn of(devices: Vec<Arc<Device>>) -> Self {
        Self { devices, ..Self::default() }
    }

    /// Each once, in the order of the devices.
    pub(super) fn models(&self) -> Vec<&Arc<Model>> {
        distinct(self.devices.iter().map(|device| &device.model), |a, b| Arc::ptr_eq(a, b))
    }

    pub(super) fn models_of(&self, globs: &[String]) -> Result<Vec<&Arc<Model>>, Refusal> {
        Ok(distinct(self.choose(globs)?.into_iter().map(|device| &device.model), |a, b| Arc::ptr_eq(a, b)))
    }

    fn choose(&self, globs: &[String]) -> Result<Vec<&Arc<Device>>, Refusal> {
        let refuse = |message: String| Refusal::new(Reason::FilterUnsupported, message);
        if globs.is_empty() {
            let device =
                self.devices.get(self.default_device).ok_or_else(|| refuse("no device is configured".into()))?;
            return Ok(vec![device]);
        }
        if globs.len() > MAX_GLOBS || globs.iter().any(|glob| glob.len() > MAX_GLOB_BYTES) {
            return Err(refuse(format!("at most {MAX_GLOBS} device globs of {MAX_GLOB_BYTES} bytes each are allowed")));
        }
        let mut chosen = BTreeSet::new();
        for text in globs {
            let glob =
                Glob::new(text).map_err(|error| refuse(format!("{} is not a glob: {}", quoted(text), error.kind())))?;
            let matcher = glob.compile_matcher();
            let mut matching =
                (0..self.devices.len()).filter(|&index| matcher.is_match(&*self.devices[index].name)).peekable();
            if matching.peek().is_none() {
                let hint = suggestion(text, self.devices.iter().map(|device| &*device.name));
                return Err(refuse(format!("no device matches {}{hint}", quoted(text))));
            }
            chosen.extend(matching);
        }
        Ok(chosen.into_iter().map(|index| &self.devices[index]).collect())
    }

    /// Checks that each glob matches a device.
    pub fn check_globs(&self, globs: &[String]) -> Result<(), Refusal> {
        self.choose(globs).map(drop)
    }

    pub fn plan(&self, target: Target, is_on_change: bool, encoding: Encoding) -> Result<Plan, Refusal> {
        self.plan_with(target, is_on_change, encoding, Strictness::Refuse)
    }

    pub(super) fn plan_with(
        &self,
        target: Target,
        is_on_change: bool,
        encoding: Encoding,
        strictness: Strictness,
    ) -> Result<Plan, Refusal> {
        let devices = self.choose(&target.devices)?;
        let is_alike = |a: &Device, b: &Device| Arc::ptr_eq(&a.model, &b.model) && a.sampled_leaves == b.sampled_leaves;
        let kinds = distinct(devices.iter().copied(), |a, b| is_alike(a, b));
        let models: Vec<_> = kinds.iter().map(|device| (device.model.schema.clone(), device.model.tags())).collect();
        let (compilations, mut warnings) = compile(&target.filter, &models, strictness, false)?;
        let mut selections: Vec<_> = compilations.into_iter().map(|compilation| compilation.selection).collect();
        if is_on_change {
            warnings.extend(leave_out_sampled_leaves(&kinds, &mut selections, strictness)?);
        }
        let description = describe(&target, &models, &selections, encoding)?;
        let selections: Vec<_> = kinds.into_iter().zip(selections.into_iter().map(Arc::new)).collect();
        let feeds = devices.into_iter().filter_map(|device| {
            selections
                .iter()
                .find(|(kind, _)| is_alike(kind, device))
                .map(|(_, selection)| Feed::join(device, selection))
        });
        Ok(Plan { feeds: feeds.collect(), target, description, warnings })
    }
}

fn distinct<T>(items: impl Iterator<Item = T>, is_same: impl Fn(&T, &T) -> bool) -> Vec<T> {
    items.fold(Vec::new(), |mut kept, item| {
        if !kept.iter().any(|other| is_same(other, &item)) {
            kept.push(item);
        }
        kept
    })
}

/// A filter may name what only some of the models have. What none has is a slip.
pub(super) fn compile(
    filter: &Filter,
    models: &[Tagged],
    strictness: Strictness,
    lists_matches: bool,
) -> Result<(Vec<Compilation>, Vec<String>), Refusal> {
    let mut warnings = match filter {
        Filter::Tags(query) if strictness == Strictness::Refuse => {
            query.check(&models.iter().map(|(_, tags)| &**tags).collect::<Vec<_>>()).map_err(FilterError::from)?
        }
        _ => Vec::new(),
    };
    let compilations = models
        .iter()
        .map(|(schema, tags)| filter.compile_and_list(schema, tags, lists_matches))
        .collect::<Result<Vec<_>, _>>()?;
    let doubts = || compilations.iter().map(|compilation| &compilation.doubts);
    let mut unknown_prefixes = doubts().take(1).flat_map(|doubts| &doubts.unknown_prefixes);
    if let Some((_, reason)) =
        unknown_prefixes.find(|(prefix, _)| doubts().all(|all| all.unknown_prefixes.contains_key(*prefix)))
    {
        return Err(Refusal::new(Reason::FilterUnsupported, reason.clone()));
    }
    let miss = doubts()
        .map(|doubts| doubts.miss.clone())
        .collect::<Option<Vec<_>>>()
        .and_then(|misses| misses.into_iter().next());
    let is_empty = compilations.iter().all(|compilation| compilation.selection.is_empty());
    match filter {
        Filter::Xpath(..) if is_empty => {
            let hint = miss.map(|miss| format!(": {miss}")).unwrap_or_default();
            return Err(Refusal::new(
                Reason::UnchangingSelection,
                format!("the XPath can never select anything{hint}"),
            ));
        }
        // Tags may be assigned later.
        Filter::Tags(_) if is_empty && warnings.is_empty() && miss.is_none() => {
            warnings.push("the query selects no data".into())
        }
        _ => warnings.extend(miss),
    }
    Ok((compilations, warnings))
}

/// RFC 8641 section 3.10: what cannot be followed on change is left out, of the first sync too.
fn leave_out_sampled_leaves(
    devices: &[&Arc<Device>],
    selections: &mut [Selection],
    strictness: Strictness,
) -> Result<Option<String>, Refusal> {
    let mut affected = None;
    for (device, selection) in
        devices.iter().zip(&mut *selections).filter(|(device, _)| !device.sampled_leaves.is_empty())
    {
        let reduced = selection.without(device.schema(), &device.sampled_leaves)?;
        if std::mem::replace(selection, reduced) != *selection {
            affected = Some(format!("the counters of device {} cannot be followed on change", quoted(&device.name)));
        }
    }
    match affected {
        Some(fact) if strictness == Strictness::Refuse && selections.iter().all(Selection::is_empty) => {
            Err(Refusal::new(Reason::OnChangeUnsupported, format!("{fact}; ask for them with a period")))
        }
        affected => Ok(affected.map(|fact| format!("{fact}, and are left out"))),
    }
}

fn describe(
    target: &Target,
    models: &[Tagged],
    selections: &[Selection],
    encoding: Encoding,
) -> Result<Description, Refusal> {
    let qualify = if encoding == Encoding::Xml { Qualify::Always } else { Qualify::WhereModuleChanges };
    let (mut xpaths, mut key_paths, mut counter_paths) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    for ((schema, tags), selection) in models.iter().zip(selections) {
        let selected = selection.nodes(schema);
        xpaths.push(selection.to_xpath(schema, qualify)?);
        for node in schema.node_ids().filter(|node| selected.contains(node.index())) {
            key_paths.extend(schema.keys(node).map(|key| schema.path(key)));
            if schema.node(node).kind == Kind::Leaf && is_counter(schema.node(node), tags.tags_of(node)) {
                counter_paths.insert(schema.path(node));
            }
        }
    }
    Ok(Description {
        tag_query: matches!(target.filter, Filter::Tags(_)).then(|| target.filter.to_string()),
        device_globs: distinct(target.devices.iter().cloned(), String::eq),
        xpath: Xpath::union(&xpaths),
        key_paths: key_paths.into_iter().collect(),
        counter_paths: counter_paths.into_iter().collect(),
    })
}
