//! Turns the demand into few requests, minding what the device has refused.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use crate::base::time::Centiseconds;
use crate::broker::Device;
use crate::schema::{InstancePath, Schema};
use crate::selection::{NodeSet, Sets};
use crate::store::{Mode, StreamState};

/// How an operator wants a device to be asked.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SubscribeOptions {
    pub pins: Vec<String>,
    pub on_change_pins: Vec<String>,
    pub period: Duration,
    pub least_period: Duration,
    pub reports_changes: bool,
    pub max_paths: usize,
    pub max_streams: usize,
}

impl Default for SubscribeOptions {
    fn default() -> Self {
        let (pins, on_change_pins, period) = (Vec::new(), Vec::new(), Duration::from_secs(10));
        Self {
            pins,
            on_change_pins,
            period,
            least_period: Duration::ZERO,
            reports_changes: true,
            max_paths: 64,
            max_streams: 4,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Path {
    Node(InstancePath),
    Pinned(String),
}

impl Path {
    pub fn to_text(&self, schema: &Schema) -> String {
        match self {
            Self::Node(path) => path.to_text(schema),
            Self::Pinned(text) => text.clone(),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Request {
    pub pace: Mode,
    pub paths: Vec<Path>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct PlannedRequest {
    pub request: Request,
    pub duty: Option<(NodeSet, Mode)>,
    /// Why it is not made.
    pub obstacle: Option<(StreamState, String)>,
}

/// The settings, and what one connection has taught about the device.
#[derive(Clone)]
pub(super) struct Planner {
    pub asking: SubscribeOptions,
    pub paths_per_request: usize,
    /// The top-level nodes of the modules that it does not have.
    pub unlisted: NodeSet,
    pub without_changes: HashSet<Path>,
    /// Of streams, and of reads.
    pub obstacles: [HashMap<Path, (StreamState, String)>; 2],
}

impl Planner {
    pub fn is_pinned(&self) -> bool {
        !self.asking.pins.is_empty() || !self.asking.on_change_pins.is_empty()
    }

    /// May take long.
    pub fn plan(&self, device: &Device, wants: &[(Mode, NodeSet)]) -> Vec<PlannedRequest> {
        if self.is_pinned() {
            let pinned = |texts: &[String]| texts.iter().cloned().map(Path::Pinned).collect();
            let sampled = self.asks(device, Mode::Every(self.asking.period), pinned(&self.asking.pins));
            return [sampled, self.asks(device, Mode::OnChange, pinned(&self.asking.on_change_pins))].concat();
        }
        let (schema, sets, mut by_pace) =
            (device.schema(), Sets::new(device.schema(), wants.len()), BTreeMap::<_, Vec<_>>::new());
        wants.iter().for_each(|(pace, pick)| by_pace.entry(*pace).or_default().push(pick.clone()));
        let mut groups: Vec<_> = by_pace.into_iter().map(|(pace, picks)| (pace, sets.union(&picks))).collect();
        self.join_periods(&sets, &mut groups);
        let (mut asks, mut faster) = (Vec::new(), NodeSet::Nothing);
        for (pace, wanted) in groups {
            let is_sampled = matches!(pace, Mode::Every(_));
            let wanted = if is_sampled { sets.difference(&wanted, &faster) } else { wanted };
            // Too much is better than too little.
            let wanted = sets.checked(wanted).unwrap_or(NodeSet::Everything);
            let sets = Sets::new(schema, 0);
            let is_point =
                |path: &InstancePath| pace != Mode::OnChange && device.metadata.is_optimized_point(schema, path);
            let paths = sets.difference(&wanted, &self.unlisted).paths(schema, self.asking.max_paths, &is_point);
            let mut own = self.asks(device, pace, paths.into_iter().map(Path::Node).collect());
            let unlisted = sets.intersection(&wanted, &self.unlisted);
            own.extend((!unlisted.is_nothing()).then(|| PlannedRequest {
                request: Request {
                    pace,
                    paths: unlisted.paths(schema, 1, &|_| true).into_iter().map(Path::Node).collect(),
                },
                duty: Some((unlisted, pace)),
                obstacle: Some((StreamState::Absent, "the device does not list the module".into())),
            }));
            let scopes = own.iter().filter(|_| is_sampled).filter_map(|ask| ask.duty.as_ref());
            faster = sets.union(&scopes.map(|(scope, _)| scope.clone()).chain([faster]).collect::<Vec<_>>());
            asks.append(&mut own);
        }
        asks
    }

    /// Joins the nearest periods into the faster, until there are few enough streams.
    fn join_periods(&self, sets: &Sets<'_>, groups: &mut Vec<(Mode, NodeSet)>) {
        while groups.iter().filter(|(pace, _)| !matches!(pace, Mode::Once(_))).count() > self.asking.max_streams {
            let ratio = |slower: usize| match (groups[slower - 1].0, groups[slower].0) {
                (Mode::Every(fast), Mode::Every(slow)) => Some((slow.div_duration_f64(fast), slower)),
                _ => None,
            };
            let Some((_, slower)) = (1..groups.len()).filter_map(ratio).min_by(|a, b| a.0.total_cmp(&b.0)) else {
                return;
            };
            let (_, pick) = groups.remove(slower);
            groups[slower - 1].1 = sets.union(&[groups[slower - 1].1.clone(), pick]);
        }
    }

    /// Those that bring `paths` for whoever wants them at `pace`.
    fn asks(&self, device: &Device, pace: Mode, mut paths: Vec<Path>) -> Vec<PlannedRequest> {
        let (schema, sets) = (device.schema(), Sets::new(device.schema(), paths.len()));
        let ask = |own_pace, paths: &[Path], obstacle: Option<&(StreamState, String)>| {
            let picks =
                paths.iter().map(|path| if let Path::Node(path) = path { Some(sets.of_path(path)) } else { None });
            let scope = picks.collect::<Option<Vec<_>>>().map(|picks| sets.union(&picks));
            let own_pace = match own_pace {
                Mode::Every(period) => {
                    let least = scope.as_ref().and_then(|scope| device.metadata.least_period(schema, scope));
                    Mode::Every(
                        Centiseconds::at_least(period.max(self.asking.least_period))
                            .max(least.unwrap_or_default())
                            .duration(),
                    )
                }
                other => other,
            };
            let request = Request { pace: own_pace, paths: paths.into() };
            PlannedRequest { request, duty: scope.map(|scope| (scope, pace)), obstacle: obstacle.cloned() }
        };
        let fallback = if pace == Mode::OnChange { Mode::Every(self.asking.period) } else { pace };
        let obstacles = &self.obstacles[usize::from(matches!(pace, Mode::Once(_)))];
        let blocked = paths.extract_if(.., |path| obstacles.contains_key(path));
        let mut asks: Vec<_> =
            blocked.map(|path| ask(fallback, std::slice::from_ref(&path), obstacles.get(&path))).collect();
        let (sampled, direct): (Vec<_>, Vec<_>) = paths.into_iter().partition(|path| {
            pace == Mode::OnChange && (!self.asking.reports_changes || self.without_changes.contains(path))
        });
        let size = self.paths_per_request.min(self.asking.max_paths);
        for (own_pace, paths) in [(pace, direct), (fallback, sampled)] {
            // What can be had only slowly is not to slow the rest.
            let (mut by_pace, slowest) = (BTreeMap::<_, Vec<_>>::new(), ask(own_pace, &paths, None).request.pace);
            let is_mixed = slowest != ask(own_pace, &[], None).request.pace;
            for path in paths {
                let least =
                    if is_mixed { ask(own_pace, std::slice::from_ref(&path), None).request.pace } else { slowest };
                by_pace.entry(least).or_default().push(path);
            }
            asks.extend(by_pace.values().flat_map(|paths| paths.chunks(size)).map(|paths| ask(own_pace, paths, None)));
        }
        asks
    }
}
