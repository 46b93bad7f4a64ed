//! Turns the demand on a router into few requests, and leaves out what the router has refused.

use std::collections::BTreeMap;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use crate::base::time::Centiseconds;
use crate::device::Device;
use crate::schema::{InstancePath, Schema};
use crate::selection::{NodeSet, Sets};
use crate::store::{Demand, Mode, StreamState};

/// The settings that say how a router is to be asked.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SubscribeOptions {
    /// The paths to sample whatever the demand is. With any fixed path, nothing else is asked for.
    pub fixed_paths: Vec<String>,
    /// The paths to follow on change whatever the demand is.
    pub fixed_on_change_paths: Vec<String>,
    /// The period for fixed paths, and for data that the router cannot send on change.
    pub period: Duration,
    pub least_period: Duration,
    pub reports_changes: bool,
    pub max_paths: usize,
    pub max_streams: usize,
}

impl Default for SubscribeOptions {
    fn default() -> Self {
        Self {
            fixed_paths: Vec::new(),
            fixed_on_change_paths: Vec::new(),
            period: Duration::from_secs(10),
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
    /// A path from the settings, which is sent as it is written.
    Fixed(String),
}

impl Path {
    pub fn to_text(&self, schema: &Schema) -> String {
        match self {
            Self::Node(path) => path.to_text(schema),
            Self::Fixed(text) => text.clone(),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Request {
    pub mode: Mode,
    pub paths: Vec<Path>,
}

#[derive(Clone, Debug, PartialEq)]
pub(super) struct PlannedRequest {
    pub request: Request,
    /// The demand that the request serves. `None` for fixed paths.
    pub demand: Option<Demand>,
    /// Why the request is only shown in the status, and not made.
    pub obstacle: Option<Obstacle>,
}

/// Why a path is not asked for.
#[derive(Clone, Debug, PartialEq)]
pub(super) struct Obstacle {
    pub state: StreamState,
    pub reason: String,
}

/// One value for streams and one for reads, since a router may accept a path in only one of the two.
#[derive(Clone, Default)]
pub(super) struct PerRequestKind<T> {
    pub streams: T,
    pub reads: T,
}

impl<T> PerRequestKind<T> {
    pub fn get(&self, mode: Mode) -> &T {
        if mode.is_read() { &self.reads } else { &self.streams }
    }

    pub fn get_mut(&mut self, mode: Mode) -> &mut T {
        if mode.is_read() { &mut self.reads } else { &mut self.streams }
    }
}

/// The settings, and what one connection has shown about the router.
#[derive(Clone)]
pub(super) struct Planner {
    pub options: SubscribeOptions,
    pub paths_per_request: usize,
    /// The top-level nodes of the modules that the router does not list.
    pub unlisted: NodeSet,
    /// The paths that the router refuses to send on change.
    pub without_changes: HashSet<Path>,
    pub obstacles: PerRequestKind<HashMap<Path, Obstacle>>,
}

impl Planner {
    pub fn has_fixed_paths(&self) -> bool {
        !self.options.fixed_paths.is_empty() || !self.options.fixed_on_change_paths.is_empty()
    }

    /// Returns the requests that serve `demands`. This may take long.
    pub fn plan(&self, device: &Device, demands: &[Demand]) -> Vec<PlannedRequest> {
        if self.has_fixed_paths() {
            let fixed =
                |mode, texts: &[String]| self.requests(device, mode, texts.iter().cloned().map(Path::Fixed).collect());
            let sampled = fixed(Mode::Every(self.options.period), &self.options.fixed_paths);
            return [sampled, fixed(Mode::OnChange, &self.options.fixed_on_change_paths)].concat();
        }
        let schema = device.schema();
        let sets = Sets::new(schema, demands.len());
        let mut by_mode = BTreeMap::<_, Vec<_>>::new();
        for demand in demands {
            by_mode.entry(demand.mode).or_default().push(demand.nodes.clone());
        }
        let mut groups: Vec<_> =
            by_mode.into_iter().map(|(mode, node_sets)| Demand { nodes: sets.union(&node_sets), mode }).collect();
        self.join_periods(&sets, &mut groups);
        let mut all = Vec::new();
        let mut sampled_faster = NodeSet::Nothing;
        for Demand { nodes, mode } in groups {
            let is_sampled = matches!(mode, Mode::Every(_));
            let wanted = if is_sampled { sets.difference(&nodes, &sampled_faster) } else { nodes };
            // If the set is too complex to compute, asking for too much is better than for too little.
            let wanted = sets.checked(wanted).unwrap_or(NodeSet::Everything);
            let sets = Sets::new(schema, 0);
            let is_point =
                |path: &InstancePath| mode != Mode::OnChange && device.metadata.is_optimized_point(schema, path);
            let paths = sets.difference(&wanted, &self.unlisted).paths(schema, self.options.max_paths, &is_point);
            let mut requests = self.requests(device, mode, paths.into_iter().map(Path::Node).collect());
            let unlisted = sets.intersection(&wanted, &self.unlisted);
            if !unlisted.is_nothing() {
                let paths = unlisted.paths(schema, 1, &|_| true).into_iter().map(Path::Node).collect();
                let reason = "the device does not list the module".into();
                requests.push(PlannedRequest {
                    request: Request { mode, paths },
                    demand: Some(Demand { nodes: unlisted, mode }),
                    obstacle: Some(Obstacle { state: StreamState::Absent, reason }),
                });
            }
            let served = requests.iter().filter(|_| is_sampled).filter_map(|planned| planned.demand.as_ref());
            let served: Vec<_> = served.map(|demand| demand.nodes.clone()).chain([sampled_faster]).collect();
            sampled_faster = sets.union(&served);
            all.append(&mut requests);
        }
        all
    }

    /// Joins the two nearest periods into the faster one, until there are no more streams than `max-streams`.
    fn join_periods(&self, sets: &Sets<'_>, groups: &mut Vec<Demand>) {
        while groups.iter().filter(|group| !group.mode.is_read()).count() > self.options.max_streams {
            let ratio = |slower: usize| match (groups[slower - 1].mode, groups[slower].mode) {
                (Mode::Every(fast), Mode::Every(slow)) => Some((slow.div_duration_f64(fast), slower)),
                _ => None,
            };
            let Some((_, slower)) = (1..groups.len()).filter_map(ratio).min_by(|a, b| a.0.total_cmp(&b.0)) else {
                return;
            };
            let joined = groups.remove(slower).nodes;
            groups[slower - 1].nodes = sets.union(&[groups[slower - 1].nodes.clone(), joined]);
        }
    }

    /// Returns the requests that bring `paths` to those who want them in the mode `wanted`.
    fn requests(&self, device: &Device, wanted: Mode, mut paths: Vec<Path>) -> Vec<PlannedRequest> {
        let schema = device.schema();
        let sets = Sets::new(schema, paths.len());
        let plan = |mode, paths: &[Path], obstacle: Option<&Obstacle>| {
            let node_sets =
                paths.iter().map(|path| if let Path::Node(path) = path { Some(sets.of_path(path)) } else { None });
            let nodes = node_sets.collect::<Option<Vec<_>>>().map(|node_sets| sets.union(&node_sets));
            let mode = match mode {
                Mode::Every(period) => {
                    let least = nodes.as_ref().and_then(|nodes| device.metadata.least_period(schema, nodes));
                    let period = Centiseconds::at_least(period.max(self.options.least_period));
                    Mode::Every(period.max(least.unwrap_or_default()).duration())
                }
                other => other,
            };
            PlannedRequest {
                request: Request { mode, paths: paths.into() },
                demand: nodes.map(|nodes| Demand { nodes, mode: wanted }),
                obstacle: obstacle.cloned(),
            }
        };
        let fallback = if wanted == Mode::OnChange { Mode::Every(self.options.period) } else { wanted };
        let obstacles = self.obstacles.get(wanted);
        let blocked = paths.extract_if(.., |path| obstacles.contains_key(path));
        let mut requests: Vec<_> =
            blocked.map(|path| plan(fallback, std::slice::from_ref(&path), obstacles.get(&path))).collect();
        let (sampled, direct): (Vec<_>, Vec<_>) = paths.into_iter().partition(|path| {
            wanted == Mode::OnChange && (!self.options.reports_changes || self.without_changes.contains(path))
        });
        let size = self.paths_per_request.min(self.options.max_paths);
        for (mode, paths) in [(wanted, direct), (fallback, sampled)] {
            // Paths with a longer least period get requests of their own, so that they do not slow the others.
            let slowest = plan(mode, &paths, None).request.mode;
            let is_mixed = slowest != plan(mode, &[], None).request.mode;
            let mut by_mode = BTreeMap::<_, Vec<_>>::new();
            for path in paths {
                let least = if is_mixed { plan(mode, std::slice::from_ref(&path), None).request.mode } else { slowest };
                by_mode.entry(least).or_default().push(path);
            }
            requests.extend(by_mode.values().flat_map(|paths| paths.chunks(size)).map(|paths| plan(mode, paths, None)));
        }
        requests
    }
}
