//! What each set of like routers would be asked.

use std::sync::Arc;

use foldhash::HashMap;

use super::Plan;
use crate::base::text::{counted, some_of};
use crate::device::{Device, Needs, Preview};
use crate::feed::Feed;
use crate::metric::{EntrySeries, series_per_entry};
use crate::schema::Schema;
use crate::selection::{NodeSet, Sets};
use crate::store::{Demand, Mode};

/// A plan that brings more leaves of the schema than this is very wide.
const MANY_LEAVES: usize = 2000;

/// What is wanted of one device.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(crate) struct Wants {
    pub demands: Vec<Demand>,
    /// What the queries select, and do not ask for.
    pub withheld: Vec<Demand>,
    /// What is sent on to collectors.
    pub selected: Vec<NodeSet>,
}

impl Wants {
    pub fn add(&mut self, schema: &Schema, needs: Needs, mode: Mode) {
        let demand = |nodes: NodeSet| (!nodes.is_nothing()).then_some(Demand { nodes, mode });
        self.demands.extend(demand(needs.asked(schema)));
        self.withheld.extend(demand(needs.withheld));
    }

    /// Adds what a subscription needs of the device of `feed`, and what it selects there.
    pub fn add_feed(&mut self, feed: &Feed, needs: Needs, mode: Mode) {
        self.add(feed.device().schema(), needs, mode);
        self.selected.push(feed.selection().bound(feed.device().schema()));
    }
}

/// Devices that are asked the same.
#[derive(Debug)]
pub(crate) struct DevicePreview {
    pub devices: Vec<String>,
    pub source: String,
    /// The requests, or why there are none to show.
    pub preview: Result<Preview, String>,
    pub series: Vec<EntrySeries>,
    /// Whether nothing says yet which modules the devices have.
    is_guess: bool,
}

impl Plan {
    /// Returns what a subscription with this plan wants of each of its devices.
    pub fn wants(&self, mode: Mode) -> Vec<(Arc<Device>, Wants)> {
        self.wants_with(mode, |_, _| NodeSet::Nothing)
    }

    /// Does what [`Self::wants`] does, with the further labels that `also` returns, as in [`Self::needs`].
    pub fn wants_with(&self, mode: Mode, also: impl Fn(&Feed, &NodeSet) -> NodeSet) -> Vec<(Arc<Device>, Wants)> {
        let wants = |(feed, needs): (&Arc<Feed>, Arc<Needs>)| {
            let mut wants = Wants::default();
            wants.add_feed(feed, Arc::unwrap_or_clone(needs), mode);
            (feed.device().clone(), wants)
        };
        self.feeds.iter().zip(self.needs(also)).map(wants).collect()
    }
}

/// Plans the requests to each device, once for all that are alike. This may take long.
pub(crate) fn previews(devices: Vec<(Arc<Device>, Wants)>) -> Vec<DevicePreview> {
    let (mut all, mut positions) = (Vec::<DevicePreview>::new(), HashMap::default());
    for (device, wants) in devices.iter().filter(|(device, _)| !device.is_system()) {
        let (previewer, source, is_guess) = (device.previewer(), device.source_name, device.has_unknown_modules);
        let shared = (Arc::as_ptr(&device.model), Arc::as_ptr(&device.metadata), device.module_state(), is_guess);
        let kind = (shared, source, previewer.as_ref().map(|previewer| previewer.identity()), wants);
        let position = *positions.entry(kind).or_insert_with(|| {
            let preview = match previewer {
                _ if device.awaits_modules() => Err("its modules are yet to be fetched or compiled".into()),
                Some(previewer) => Ok(previewer.preview(device, &wants.demands, &wants.withheld)),
                None => Err("it is asked nothing, and gives what it has".into()),
            };
            let series = series_per_entry(device.schema(), &Sets::new(device.schema(), 0).union(&wants.selected));
            let is_alike = |other: &DevicePreview| {
                (&*other.source, other.is_guess) == (source, is_guess)
                    && other.preview == preview
                    && other.series == series
            };
            all.iter().position(is_alike).unwrap_or_else(|| {
                all.push(DevicePreview { devices: Vec::new(), source: source.into(), preview, series, is_guess });
                all.len() - 1
            })
        });
        all[position].devices.push(device.name.to_string());
    }
    all
}

impl DevicePreview {
    /// Returns why the devices may be asked for other paths than these, if they may.
    pub fn caveat(&self) -> Option<String> {
        self.is_guess.then(|| {
            format!(
                "device {}: its modules are not known until it is reached, so this plan guesses among those of all \
                 platforms; set platform, or plan again once a broker has reached it",
                some_of(&self.devices)
            )
        })
    }

    /// Returns what an operator should know before these devices are asked: what is left out, and what is very wide.
    pub fn warnings(&self) -> Vec<String> {
        let Ok(Preview { leaves_brought, bulk_lists, left_out, .. }) = &self.preview else { return Vec::new() };
        let mut findings = Vec::new();
        if *leaves_brought > MANY_LEAVES {
            findings.push(format!("the plan is very wide: it asks for {leaves_brought} leaves of the schema"));
        }
        if !bulk_lists.is_empty() {
            let count = counted(bulk_lists.len(), "bulk list");
            findings.push(format!("the plan is very wide: it asks for {count}: {}", some_of(bulk_lists)));
        }
        findings.extend(
            left_out.iter().map(|part| format!("the plan leaves out {}: {}", some_of(&part.paths), part.reason)),
        );
        findings.into_iter().map(|finding| format!("device {}: {finding}", some_of(&self.devices))).collect()
    }
}
