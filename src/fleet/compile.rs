//! Compiles a target for each of its devices, as one user may see them. The work can take long, so callers keep it off
//! the I/O threads.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::plan::{DeviceKind, Plan};
use super::{Fleet, distinct, globs_for, models_among, tagged_among};
use crate::access::{Operation, Resource, Rights};
use crate::base::labels::Labels;
use crate::base::text::{quoted, some_of};
use crate::device::Device;
use crate::encode::Encoding;
use crate::model::{Model, likely_misspelling};
use crate::rpc::{Reason, RpcError};
use crate::schema::{Kind, Listing, NodeId, Schema};
use crate::selection::{Compilation, Filter, FilterError, NodeSet, Purpose, Qualify, Selection, Sets, Xpath};
use crate::subscription::{Description, Narrowing, Source, TAGPUSH, Target, Trigger};
use crate::tags::TagIndex;
use crate::tags::registry::{METRIC, is_counter};

const TAGPUSH_REVISION: &str = "2026-12-21";

/// What to do with a filter that looks like a mistake.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Strictness {
    Refuse,
    /// Accept it. This is for a filter that was accepted before, and has lost its meaning through a change of the
    /// configuration.
    Tolerate,
    /// Accept it without a warning, since a device may have any path, whatever its modules describe.
    Undescribed,
}

/// A model as it is tagged at one moment.
pub(crate) type Tagged = (Arc<Schema>, Arc<TagIndex>);

/// All that decides what a filter selects on a device. A device may choose other sources or get other labels at any time,
/// so those are read once.
#[derive(Clone)]
pub(super) struct DeviceFacts {
    pub device: Arc<Device>,
    tags: Arc<TagIndex>,
    pub labels: Labels,
}

impl DeviceFacts {
    pub fn of(device: &Arc<Device>) -> Self {
        Self { device: device.clone(), tags: device.tags(), labels: device.labels() }
    }

    /// Returns whether `filter` selects the same on both devices, for a user with `rights`.
    pub fn is_alike(&self, other: &Self, filter: &Filter, rights: &Rights) -> bool {
        let (a, b) = (&self.device, &other.device);
        Arc::ptr_eq(&self.tags, &other.tags)
            && (Arc::ptr_eq(&a.metadata, &b.metadata) || a.metadata == b.metadata)
            && (a.gives_bulk, a.has_unknown_modules) == (b.gives_bulk, b.has_unknown_modules)
            && filter.treats_alike(&self.labels, &other.labels)
            && rights.treats_alike((&a.name, &self.labels), (&b.name, &other.labels))
    }
}

impl Fleet {
    /// Compiles a target with the rights of the broker itself.
    pub fn plan(&self, target: Target, trigger: Option<Trigger>, encoding: Encoding) -> Result<Plan, RpcError> {
        self.plan_for(target, trigger, encoding, &Rights::unlimited(), Strictness::Refuse)
    }

    /// Compiles a target for a user. A `trigger` is checked against each device's metadata.
    pub fn plan_for(
        &self,
        target: Target,
        trigger: Option<Trigger>,
        encoding: Encoding,
        rights: &Rights,
        strictness: Strictness,
    ) -> Result<Plan, RpcError> {
        let is_stream = target.source == Source::Stream;
        let filter = if is_stream { target.filter.as_condition() } else { target.filter.clone() };
        let devices = self.devices_of(&target, rights, strictness)?.into_iter().map(DeviceFacts::of);
        let (devices, excluded): (Vec<_>, Vec<_>) = devices.partition(|facts| !filter.excludes(&facts.labels));
        if devices.is_empty() && strictness == Strictness::Refuse {
            let models = tagged_among(excluded.iter().map(|facts| &facts.device));
            compile(&filter, &models, strictness, Purpose::Push)
                .map_err(|error| self.without_hidden_tags(error, &filter, rights))?;
        }
        let facts = distinct(devices.iter(), |a, b| a.is_alike(b, &filter, rights));
        let kinds: Vec<_> = facts.iter().map(|kind| &kind.device).collect();
        let models: Vec<_> = facts.iter().map(|kind| (kind.device.model.schema.clone(), kind.tags.clone())).collect();
        let filters: Vec<_> = facts.iter().map(|kind| filter.for_labels(&kind.labels)).collect();
        let strictness = self.note_undescribed(&filter, &kinds, rights, strictness);
        let (compilations, mut warnings) = compile_each(&filter, &filters, &models, strictness, Purpose::Push)
            .map_err(|error| self.without_hidden_tags(error, &filter, rights))?;
        warnings.extend(self.unmatched_labels(&filter, rights));
        warnings.extend(misspellings(&filter, &kinds));
        let selections = compilations.into_iter().zip(&facts).zip(&filters);
        let mut selections = selections
            .map(|((compilation, kind), filter)| {
                without_guesses(compilation.selection, filter, &kind.device, &kind.tags)
            })
            .collect::<Result<Vec<_>, _>>()?;
        for ((device, selection), (_, tags)) in
            kinds.iter().zip(&mut selections).zip(&models).filter(|_| target.narrowing != Narrowing::default())
        {
            *selection = selection.without(device.schema(), &unwanted(device, tags, &target.narrowing)?)?;
        }
        if trigger.is_some_and(Trigger::is_on_change) {
            warnings.extend(leave_out_what_reports_no_changes(&kinds, &mut selections, strictness)?);
        }
        let mut described = Vec::new();
        for (((device, selection), (schema, tags)), filter) in
            kinds.iter().zip(&mut selections).zip(&models).zip(&filters).filter(|_| !is_stream)
        {
            let view = rights.view(Resource { tags: tags.clone(), ..device.resource() }, Operation::Read)?;
            *selection = selection.within(schema, &view, tags.instance_entry_count())?;
            described.push(selection.without_hidden_entries(&view));
            *selection = sparing_bulk(selection, filter, device, tags)?.with_metrics(schema, filter, tags);
            if trigger.is_some_and(Trigger::is_on_change) {
                let (rest, rates) = selection.without_rates();
                let warning = format!("{} takes two samples on some devices; ask with a period", some_of(&rates));
                warnings.extend((!rates.is_empty() && !warnings.contains(&warning)).then_some(warning));
                *selection = rest;
            }
            if !selection.withheld().is_nothing() && selection.needs(schema).is_nothing() {
                let name = quoted(&device.name);
                warnings.push(match selection.too_wide().is_nothing() {
                    true => {
                        format!("all that it selects on device {name} is in bulk lists; add \"and bulk\" to ask for it")
                    }
                    false => format!("all that it selects on device {name} is left out; `tagpush plan` says why"),
                });
            }
        }
        if let Some(trigger) = trigger.filter(|_| strictness == Strictness::Refuse) {
            let check = |(device, selection): (&&Arc<Device>, &Selection)| {
                device.metadata.check(device.schema(), &selection.bound(device.schema()), trigger, &device.name).err()
            };
            kinds
                .iter()
                .zip(&selections)
                .filter_map(check)
                .max_by_key(|error| error.period_hint)
                .map_or(Ok(()), Err)?;
        }
        let mut description = match (&target.filter, &models[..]) {
            (Filter::Xpath(text, declared), [(schema, _)]) if is_stream => Description {
                xpath: Xpath::with_module_prefixes(schema, text, declared, qualify(encoding)),
                ..Description::default()
            },
            _ => describe(&models, &described, encoding)?,
        };
        description.content_id.extend(self.system.iter().map(|system| system.library().content_id.clone()));
        let kinds = facts.into_iter().cloned().zip(selections);
        let kinds: Vec<_> =
            kinds.map(|(facts, selection)| DeviceKind { facts, selection: self.feeds.share(selection) }).collect();
        let feed = |own: &DeviceFacts| {
            let kind = kinds.iter().find(|kind| kind.facts.is_alike(own, &filter, rights))?;
            Some(self.feeds.join(&own.device, &kind.selection))
        };
        let wholes = match target.narrowing.is_sampled {
            Some(_) => {
                let whole =
                    Target { narrowing: Narrowing { is_sampled: None, ..target.narrowing.clone() }, ..target.clone() };
                self.plan_for(whole, None, encoding, rights, Strictness::Tolerate)?.feeds
            }
            None => Vec::new(),
        };
        Ok(Plan {
            wholes,
            elsewhere: BTreeSet::new(),
            feeds: devices.iter().filter(|_| !is_stream).filter_map(feed).collect(),
            kinds,
            target,
            description,
            warnings,
        })
    }

    /// Notes the paths of `filter` that the schemas lack, on the devices that keep such data and that the user may read
    /// all of. Returns how strictly to compile the filter until those have new models.
    fn note_undescribed(
        &self,
        filter: &Filter,
        devices: &[&Arc<Device>],
        rights: &Rights,
        usual: Strictness,
    ) -> Strictness {
        let keeps =
            |device: &&Arc<Device>| device.model.undescribed().is_some() && rights.reads_all_of(device.resource());
        let (models, mut strictness) = (models_among(devices.iter().copied().filter(keeps)), usual);
        for (model, undescribed) in models.into_iter().filter_map(|model| Some((model, model.undescribed()?))) {
            filter.for_each_named_path(&model.schema, |path| {
                undescribed.add_wanted(&model.schema, &path);
                strictness = if model.is_outgrown() { Strictness::Undescribed } else { strictness };
            });
        }
        strictness
    }

    /// Checks that the filter has a meaning on some device of the target.
    pub fn check_target(&self, target: &Target, rights: &Rights) -> Result<(), RpcError> {
        let devices = self.devices_of(target, rights, Strictness::Refuse)?;
        let strictness = self.note_undescribed(&target.filter, &devices, rights, Strictness::Refuse);
        let compiled = compile(&target.filter, &tagged_among(devices), strictness, Purpose::Push);
        compiled.map(drop).map_err(|error| self.without_hidden_tags(error, &target.filter, rights))
    }

    /// Returns the devices of a target. Without globs, an XPath that names the broker's own data gets that data, beside
    /// or in place of the default device's.
    fn devices_of(
        &self,
        target: &Target,
        rights: &Rights,
        strictness: Strictness,
    ) -> Result<Vec<&Arc<Device>>, RpcError> {
        let chosen = || match globs_for(&target.filter, &target.devices) {
            globs @ [_, ..] if self.has_inventory && strictness != Strictness::Refuse => self.matching(globs, rights),
            globs => self.choose(globs, rights),
        };
        let Some(system) = self.system.as_ref() else { return chosen() };
        let (filter, schema) = (&target.filter, system.schema());
        match target.source {
            Source::Running | Source::Stream if !target.devices.is_empty() || matches!(filter, Filter::Tags(_)) => Err(
                RpcError::new(Reason::FilterUnsupported, "devices and tag queries go with the operational datastore"),
            ),
            Source::Running | Source::Stream => Ok(vec![&system.running]),
            Source::Operational if target.devices.is_empty() && filter.names_data_of(schema, |_| true) => {
                let is_named = |device: &&Arc<Device>| {
                    filter.names_data_of(device.schema(), |module| !schema.has_own_module(module))
                };
                Ok(self
                    .device_named(None, rights)
                    .ok()
                    .filter(is_named)
                    .into_iter()
                    .chain([&system.operational])
                    .collect())
            }
            Source::Operational => chosen(),
        }
    }

    pub fn compile_query(&self, query: &Filter, device: &Device, rights: &Rights) -> Result<Selection, RpcError> {
        let (tags, query) = (device.tags(), &*query.for_labels(&device.labels()));
        let compiled =
            compile(query, &[(device.model.schema.clone(), tags.clone())], Strictness::Refuse, Purpose::Push);
        let (mut compilations, _) = compiled.map_err(|error| self.without_hidden_tags(error, query, rights))?;
        let selection = without_guesses(compilations.remove(0).selection, query, device, &tags)?;
        Ok(sparing_bulk(&selection, query, device, &tags)?.with_metrics(device.schema(), query, &tags))
    }

    /// Removes the spelling suggestion from an error unless the user may see all tags, since it could name a hidden
    /// one.
    pub fn without_hidden_tags(&self, error: RpcError, filter: &Filter, rights: &Rights) -> RpcError {
        match filter {
            Filter::Tags(query) if !self.shows_all_tags(rights) => {
                query.check(&[]).err().map_or(error, |error| FilterError::from(error).into())
            }
            _ => error,
        }
    }

    /// Checks the filter of an access rule or a confinement, where a mistake would quietly allow too much or too
    /// little.
    pub fn check_access_filter(&self, filter: &Filter, has_new_tags: bool) -> Result<Vec<String>, RpcError> {
        let system =
            self.system.iter().map(|system| &system.running.model).filter(|_| matches!(filter, Filter::Xpath(..)));
        let models: Vec<_> =
            self.models().into_iter().chain(system).map(|model| (model.schema.clone(), model.tags())).collect();
        let refuse = |reason: &str| RpcError::invalid(format!("{}: {reason}", quoted(&filter.to_string())));
        let strictness =
            if has_new_tags && matches!(filter, Filter::Tags(_)) { Strictness::Tolerate } else { Strictness::Refuse };
        let (compilations, mut warnings) =
            compile(filter, &models, strictness, Purpose::Push).map_err(|error| refuse(&error.message))?;
        if compilations.iter().any(|compilation| compilation.selection.fixed_node_set().is_none()) {
            return Err(refuse("an access rule may test keys, but no other data"));
        }
        warnings.extend(self.unmatched_labels(filter, &Rights::unlimited()));
        Ok(warnings)
    }
}

/// Returns a warning for each path of `filter` that looks mistyped on all `devices`, if they all keep undescribed nodes.
fn misspellings(filter: &Filter, devices: &[&Arc<Device>]) -> BTreeSet<String> {
    let of_model = |model: &Arc<Model>| {
        let mut warnings = BTreeSet::new();
        if model.undescribed().is_some() {
            filter.for_each_named_path(&model.schema, |path| warnings.extend(likely_misspelling(&model.schema, &path)));
        }
        warnings
    };
    models_among(devices.iter().copied()).into_iter().map(of_model).reduce(|a, b| &a & &b).unwrap_or_default()
}

/// Returns the selection of `filter` without the modules that `device` is only guessed to have, unless `filter` names them.
fn without_guesses(
    selection: Selection,
    filter: &Filter,
    device: &Device,
    tags: &TagIndex,
) -> Result<Selection, FilterError> {
    if device.has_unknown_modules { selection.without_guesses(device.schema(), filter, tags) } else { Ok(selection) }
}

/// Returns the selection of `filter` as it is for `device`, which may be spared its bulk lists.
fn sparing_bulk(
    selection: &Selection,
    filter: &Filter,
    device: &Device,
    tags: &TagIndex,
) -> Result<Selection, FilterError> {
    match filter {
        Filter::Tags(_) if !device.gives_bulk => {
            selection.sparing_bulk(device.schema(), filter, tags, &device.model.bulk())
        }
        _ => Ok(selection.clone()),
    }
}

/// Compiles a filter for each model, and returns warnings too. A filter may name what only some of the models have;
/// what none has is an error.
pub(crate) fn compile(
    filter: &Filter,
    models: &[Tagged],
    strictness: Strictness,
    purpose: Purpose,
) -> Result<(Vec<Compilation>, Vec<String>), RpcError> {
    compile_each(filter, &vec![Cow::Borrowed(filter); models.len()], models, strictness, purpose)
}

/// Does what [`compile`] does, with `filters` as what `filter` is for the devices of each model.
fn compile_each(
    filter: &Filter,
    filters: &[Cow<'_, Filter>],
    models: &[Tagged],
    strictness: Strictness,
    purpose: Purpose,
) -> Result<(Vec<Compilation>, Vec<String>), RpcError> {
    if models.is_empty() {
        return Ok(Default::default());
    }
    let mut warnings = match filter {
        Filter::Tags(query) if strictness == Strictness::Refuse => {
            query.check(&models.iter().map(|(_, tags)| &**tags).collect::<Vec<_>>()).map_err(FilterError::from)?
        }
        _ => Vec::new(),
    };
    let compilations = models.iter().zip(filters).map(|((schema, tags), own)| own.compile_for(schema, tags, purpose));
    let compilations = compilations.collect::<Result<Vec<_>, _>>()?;
    if strictness == Strictness::Undescribed {
        return Ok((compilations, warnings));
    }
    let unresolved_names = || compilations.iter().map(|compilation| &compilation.unresolved_names);
    let mut unknown_prefixes =
        unresolved_names().take(1).flat_map(|unresolved_names| &unresolved_names.unknown_prefixes);
    if let Some((_, reason)) =
        unknown_prefixes.find(|(prefix, _)| unresolved_names().all(|all| all.unknown_prefixes.contains_key(*prefix)))
    {
        return Err(RpcError::new(Reason::FilterUnsupported, reason.clone()));
    }
    // Each path of a union may be meant for other devices, so only one that no model has is a mistake.
    let in_all =
        |position| unresolved_names().map(|names| names.missing_steps.get(position)).collect::<Option<Vec<_>>>();
    let missing_step = unresolved_names()
        .take(1)
        .flat_map(|names| names.missing_steps.keys())
        .find_map(in_all)
        .and_then(|misses| misses.into_iter().max_by_key(|missing_step| missing_step.names_a_node))
        .map(|missing_step| missing_step.message.clone());
    let is_empty = compilations.iter().all(|compilation| compilation.selection.is_empty());
    // A top-level node that a narrowed schema lacks may be in a module that the device does not list.
    let may_be_unlisted = models.iter().zip(unresolved_names()).any(|((schema, _), names)| {
        let lacks_top = names.missing_steps.values().next().is_none_or(|missing_step| !missing_step.names_a_node);
        names.names_unlisted_module || (schema.is_narrowed() && lacks_top)
    });
    // An XPath that tests values is not empty even if it leads nowhere.
    let ends_nowhere = |(own, (schema, _)): (&Compilation, &Tagged)| own.selection.bound(schema).is_nothing();
    match filter {
        Filter::Xpath(..) if is_empty && may_be_unlisted => {
            let hint = missing_step.map(|missing_step| format!(": {missing_step}")).unwrap_or_default();
            warnings.push(format!("the XPath selects nothing in the modules that the devices list{hint}"))
        }
        Filter::Xpath(..) if is_empty => {
            let hint = missing_step.as_ref().map(|missing_step| format!(": {missing_step}")).unwrap_or_default();
            let mut error =
                RpcError::new(Reason::UnchangingSelection, format!("the XPath can never select anything{hint}"));
            error.details.missing_step = missing_step;
            return Err(error);
        }
        Filter::Xpath(..) if compilations.iter().zip(models).all(ends_nowhere) => {
            warnings.push("the XPath can never select anything: no node has its path".into())
        }
        // Tags may be assigned later.
        Filter::Tags(_) if is_empty && warnings.is_empty() && missing_step.is_none() => {
            warnings.push("the query selects no data".into())
        }
        _ => warnings.extend(missing_step),
    }
    Ok((compilations, warnings))
}

/// Returns the nodes that a narrowing takes out.
fn unwanted(device: &Device, tags: &TagIndex, narrowing: &Narrowing) -> Result<NodeSet, FilterError> {
    let (schema, Narrowing { is_config, is_sampled, modules, depth, prefers_openconfig }) =
        (device.schema(), narrowing);
    let tops = || schema.children(NodeId::ROOT);
    let is_outranked = |&top: &NodeId| {
        !schema.is_openconfig(top)
            && tops().any(|other| schema.is_openconfig(other) && schema.node(other).name == schema.node(top).name)
    };
    let outranked: Vec<_> =
        tops().filter(|_| *prefers_openconfig).filter(is_outranked).map(|top| schema.subtree(top)).collect();
    let sets = Sets::new(schema, tags.instance_entry_count());
    let leaves = |test: &dyn Fn(NodeId) -> bool| {
        sets.of_nodes(&|node| schema.children(node).next().is_none().then(|| test(node)))
    };
    let is_wanted = |leaf| {
        is_config.is_none_or(|is_config| schema.node(leaf).is_config == is_config)
            && (modules.is_empty() || modules.iter().any(|name| **name == *schema.module_of(leaf).name))
            && !outranked.iter().any(|subtree| subtree.contains(&leaf.index()))
            && depth.is_none_or(|depth| schema.lineage(leaf).len() <= depth)
    };
    let mut wanted = leaves(&is_wanted);
    if let Some(is_sampled) = is_sampled {
        let metrics = Filter::tags(METRIC, schema.limits())?.compile(schema, tags)?.selection.bound(schema);
        let counters = leaves(&|leaf| is_counter(schema.node(leaf), tags.tags_of(leaf)));
        let sampled = sets.union(&[metrics, counters, device.metadata.without_on_change(schema)?]);
        wanted = if *is_sampled { sets.intersection(&wanted, &sampled) } else { sets.difference(&wanted, &sampled) };
    }
    sets.checked(sets.difference(&NodeSet::Everything, &wanted))
}

/// Leaves out what cannot be followed on change, from the first sync too (RFC 8641 section 3.10). Returns a warning if
/// there is any.
fn leave_out_what_reports_no_changes(
    devices: &[&Arc<Device>],
    selections: &mut [Selection],
    strictness: Strictness,
) -> Result<Option<String>, RpcError> {
    let mut affected = None;
    for (device, selection) in devices.iter().zip(&mut *selections) {
        let reduced = selection.without(device.schema(), &device.metadata.without_on_change(device.schema())?)?;
        if std::mem::replace(selection, reduced) != *selection {
            affected = Some(format!(
                "some nodes of device {}, such as counters, cannot be followed on change",
                quoted(&device.name)
            ));
        }
    }
    match affected {
        Some(fact) if strictness == Strictness::Refuse && selections.iter().all(Selection::is_empty) => {
            Err(RpcError::new(Reason::OnChangeUnsupported, format!("{fact}; ask for them with a period")))
        }
        affected => Ok(affected.map(|fact| format!("{fact}, and are left out"))),
    }
}

/// Returns what `subscription-started` says about the selections.
fn describe(models: &[Tagged], selections: &[Selection], encoding: Encoding) -> Result<Description, RpcError> {
    let (mut xpaths, mut key_paths, mut counter_paths) = (Vec::new(), BTreeSet::new(), BTreeSet::new());
    // The module tagpush describes the leaves that the broker adds to each update.
    let mut modules = BTreeMap::from([(TAGPUSH.name.to_owned(), TAGPUSH_REVISION.to_owned())]);
    for ((schema, tags), selection) in models.iter().zip(selections) {
        let mut used = BTreeSet::new();
        let selected = selection.nodes(schema);
        xpaths.push(selection.to_xpath(schema, qualify(encoding))?);
        for node in schema.node_ids().filter(|node| selected.contains(node.index())) {
            key_paths.extend(schema.keys(node).map(|key| schema.path(key)));
            if schema.node(node).kind == Kind::Leaf && is_counter(schema.node(node), tags.tags_of(node)) {
                counter_paths.insert(schema.path(node));
            }
            used.insert(schema.node(node).module);
        }
        let is_used = |listing: &&Listing| {
            listing.is_implemented && schema.module_named(&listing.name).is_some_and(|module| used.contains(&module))
        };
        for listing in schema.listings().iter().filter(is_used) {
            modules.entry(listing.name.clone()).or_insert_with(|| listing.revision.clone());
        }
    }
    Ok(Description {
        xpath: Xpath::union(&xpaths),
        key_paths: key_paths.into_iter().collect(),
        counter_paths: counter_paths.into_iter().collect(),
        modules: modules.into_iter().collect(),
        content_id: String::new(),
    })
}

fn qualify(encoding: Encoding) -> Qualify {
    if encoding == Encoding::Xml { Qualify::Always } else { Qualify::WhereModuleChanges }
}
