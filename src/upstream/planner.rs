//! Turns the demand on a router into few requests. It leaves out what the router has refused, and what does not fit.

use std::cell::OnceCell;
use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use foldhash::{HashMap, HashSet};

use super::connection::Dialect;
use super::order;
use crate::base::text::counted;
use crate::base::time::Centiseconds;
use crate::device::Device;
use crate::platform::Platform;
use crate::schema::{InstancePath, NodeId, Schema};
use crate::selection::{Cover, Folding, NodeSet, Sets};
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
    pub own_limits: OwnLimits,
}

/// The limits that the settings of a device give, which win over those of its platform.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct OwnLimits {
    pub least_period: Option<Duration>,
    pub max_paths: Option<usize>,
    pub max_streams: Option<usize>,
}

impl SubscribeOptions {
    /// Returns the options with the limits that hold for a router of `platform`.
    pub(super) fn for_platform(&self, platform: &Platform) -> Self {
        let own = &self.own_limits;
        Self {
            least_period: own.least_period.unwrap_or(self.least_period.max(platform.min_period.unwrap_or_default())),
            max_paths: own.max_paths.or(platform.max_paths).unwrap_or(self.max_paths),
            max_streams: own.max_streams.or(platform.max_streams).unwrap_or(self.max_streams),
            ..self.clone()
        }
    }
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
            own_limits: OwnLimits::default(),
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

impl PlannedRequest {
    /// Returns whether the request is made, and stays open.
    pub fn is_stream(&self) -> bool {
        self.obstacle.is_none() && !self.request.mode.is_read()
    }

    fn is_left_out(&self) -> bool {
        self.obstacle.as_ref().is_some_and(|obstacle| obstacle.state == StreamState::LeftOut)
    }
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
    pub dialect: Arc<dyn Dialect>,
    /// The top-level nodes of the modules that the router does not list.
    pub unlisted: NodeSet,
    /// The paths that the router refuses to send on change.
    pub without_changes: HashSet<Path>,
    pub obstacles: PerRequestKind<HashMap<Path, Obstacle>>,
}

const IN_BULK_LISTS: &str = "these lists grow with the network or its traffic (tag bulk); to ask for them, name bulk in \
    the query, give it a path() down to the list, or set bulk = true on the device";
const IN_WIDE_LISTS: &str = "these lists have no keys and so come only whole, with over eight times the wanted leaves, so \
    updates are incomplete; to ask for one, give the query a path() down to it, or set bulk = true on the device";
const AROUND_BULK_LISTS: &str =
    "these lists come only whole, and hold a bulk list; to ask for one, name it in an XPath";

impl Planner {
    /// Makes the planner of a router that has refused nothing yet.
    pub fn new(options: &SubscribeOptions, dialect: Arc<dyn Dialect>) -> Self {
        Self {
            options: SubscribeOptions {
                reports_changes: options.reports_changes && dialect.reports_changes(),
                max_paths: options.max_paths.min(dialect.paths_per_request()),
                ..options.clone()
            },
            dialect,
            unlisted: NodeSet::Nothing,
            without_changes: HashSet::default(),
            obstacles: PerRequestKind::default(),
        }
    }

    pub fn has_fixed_paths(&self) -> bool {
        !self.options.fixed_paths.is_empty() || !self.options.fixed_on_change_paths.is_empty()
    }

    /// Returns the requests that serve `demands`, and entries for the status about all that is not asked for, `withheld`
    /// among it. This may take long.
    pub fn plan(&self, device: &Device, demands: &[Demand], withheld: &[Demand]) -> Vec<PlannedRequest> {
        if self.has_fixed_paths() {
            return self.plan_fixed(device);
        }
        let schema = device.schema();
        let sets = Sets::new(schema, demands.len() + withheld.len());
        let mut by_mode = BTreeMap::<_, Vec<_>>::new();
        for demand in demands {
            by_mode.entry(demand.mode).or_default().push(demand.nodes.clone());
        }
        let mut groups: Vec<_> =
            by_mode.into_iter().map(|(mode, node_sets)| Demand { nodes: sets.union(&node_sets), mode }).collect();
        self.join_periods(&sets, &mut groups);
        let mut streams = Streams::new(&self.options, groups.iter().filter(|group| !group.mode.is_read()).count());
        let (mut all, mut sampled_faster) = (Vec::new(), NodeSet::Nothing);
        for Demand { nodes, mode } in groups {
            let is_sampled = matches!(mode, Mode::Every(_));
            let wanted = if is_sampled { sets.difference(&nodes, &sampled_faster) } else { nodes };
            let share = streams.share(mode);
            let mut requests = match sets.checked(wanted) {
                Ok(wanted) => self.plan_group(device, &Demand { nodes: wanted, mode }, demands, share),
                Err(_) => vec![too_complex(mode)],
            };
            streams.spend(&requests);
            let served = requests.iter().filter(|planned| is_sampled && !planned.is_left_out());
            let served = served.filter_map(|planned| Some(planned.demand.as_ref()?.nodes.clone()));
            sampled_faster = sets.union(&Vec::from_iter(served.chain([sampled_faster])));
            all.append(&mut requests);
        }
        all.extend(self.withheld_entries(device, demands, withheld));
        all
    }

    fn plan_fixed(&self, device: &Device) -> Vec<PlannedRequest> {
        let SubscribeOptions { period, fixed_paths, fixed_on_change_paths, .. } = &self.options;
        let groups = [(Mode::Every(*period), fixed_paths), (Mode::OnChange, fixed_on_change_paths)];
        let mut streams = Streams::new(&self.options, groups.iter().filter(|(_, texts)| !texts.is_empty()).count());
        let mut all = Vec::new();
        for (mode, texts) in groups.into_iter().filter(|(_, texts)| !texts.is_empty()) {
            let paths = texts.iter().cloned().map(Path::Fixed).collect();
            let mut requests = self.requests(device, mode, paths, streams.share(mode), |_| ());
            streams.spend(&requests);
            all.append(&mut requests);
        }
        all
    }

    /// Plans at most `share` requests for all that is wanted in one mode. `demands` are what that was joined from.
    fn plan_group(&self, device: &Device, group: &Demand, demands: &[Demand], share: usize) -> Vec<PlannedRequest> {
        let (schema, Demand { nodes: wanted, mode }, max_paths) = (device.schema(), group, self.options.max_paths);
        let (sets, bulk) = (Sets::new(schema, demands.len()), device.model.bulk());
        let is_point =
            |path: &InstancePath| *mode != Mode::OnChange && device.metadata.is_optimized_point(schema, path);
        let folding = Folding { bulk: &bulk, max_keys: max_paths / 2, is_point: &is_point };
        let cover = Cover::new(schema, &sets.difference(wanted, &self.unlisted), &folding);
        // As few requests as will do are filled with paths as narrow as fit.
        let fewest = cover.paths(0);
        let needed = fewest.len().div_ceil(max_paths);
        let paths = if needed > share { fewest } else { cover.paths(needed * max_paths) };
        // One wide query must not keep the narrow ones of other subscribers from their data.
        let narrow = OnceCell::new();
        let rank = |path: &Path| {
            let Path::Node(path) = path else { return Default::default() };
            let narrow = narrow.get_or_init(|| {
                let is_narrow =
                    |demand: &&Demand| mode.serves(demand.mode) && demand.nodes.ends(schema, max_paths).is_some();
                sets.union(&Vec::from_iter(demands.iter().filter(is_narrow).map(|demand| demand.nodes.clone())))
            });
            let is_of_wide_only = sets.intersection(narrow, &sets.of_path(path)).is_nothing();
            (is_of_wide_only, order::rank_of(&schema.path(path.node)), schema.lineage(path.node).len())
        };
        let mut requests = self.requests(device, *mode, paths.into_iter().map(Path::Node).collect(), share, rank);
        let mut add = |paths: Vec<InstancePath>, state, reason: &str| {
            if !paths.is_empty() {
                let obstacle = Obstacle { state, reason: reason.into() };
                let paths: Vec<_> = paths.into_iter().map(Path::Node).collect();
                requests.push(self.request(device, *mode, *mode, &paths, Some(&obstacle)));
            }
        };
        add(cover.unobtainable, StreamState::LeftOut, AROUND_BULK_LISTS);
        let unlisted = sets.intersection(wanted, &self.unlisted);
        let tops = schema.children(NodeId::ROOT).filter(|&top| !unlisted.of_child(top).is_nothing());
        add(tops.map(Into::into).collect(), StreamState::Absent, "the device does not list the module");
        requests
    }

    /// Returns the entries that name the lists which are selected, and which nobody asks for. Each subscription knows itself
    /// whether that makes its updates incomplete, so the entries serve no demand.
    fn withheld_entries(&self, device: &Device, demands: &[Demand], withheld: &[Demand]) -> Vec<PlannedRequest> {
        let Some(mode) = withheld.iter().map(|withheld| withheld.mode).min() else { return Vec::new() };
        let (schema, bulk) = (device.schema(), device.model.bulk());
        let sets = Sets::new(schema, demands.len() + withheld.len());
        let [asked, withheld] = [demands, withheld].map(|all| {
            let of_streams = all.iter().filter(|demand| !demand.mode.is_read());
            sets.union(&Vec::from_iter(of_streams.map(|demand| demand.nodes.clone())))
        });
        let missing = sets.difference(&sets.difference(&withheld, &asked), &self.unlisted);
        let entry = |(lists, reason): (Vec<NodeId>, &str)| {
            (!lists.is_empty()).then(|| PlannedRequest {
                request: Request { mode, paths: lists.into_iter().map(|list| Path::Node(list.into())).collect() },
                demand: Some(Demand { nodes: NodeSet::Nothing, mode }),
                obstacle: Some(Obstacle { state: StreamState::LeftOut, reason: reason.into() }),
            })
        };
        let wide_lists = bulk.outside(&sets, &missing).keyless_lists(schema);
        [(wide_lists, IN_WIDE_LISTS), (bulk.lists_in(schema, &missing), IN_BULK_LISTS)]
            .into_iter()
            .filter_map(entry)
            .collect()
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

    /// Returns the request for `paths` in `mode`, or as slowly as they need, for those who want them in the mode `wanted`.
    fn request(
        &self,
        device: &Device,
        wanted: Mode,
        mode: Mode,
        paths: &[Path],
        obstacle: Option<&Obstacle>,
    ) -> PlannedRequest {
        let schema = device.schema();
        let sets = Sets::new(schema, paths.len());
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
    }

    /// Returns at most `share` requests that bring `paths` to those who want them in the mode `wanted`, and entries for
    /// the paths that are refused or do not fit. Where not all fit, those of the lowest `rank` do.
    fn requests<R: Ord>(
        &self,
        device: &Device,
        wanted: Mode,
        mut paths: Vec<Path>,
        share: usize,
        rank: impl Fn(&Path) -> R,
    ) -> Vec<PlannedRequest> {
        let SubscribeOptions { max_paths, max_streams, period, reports_changes, .. } = self.options;
        let request = |mode, paths: &[Path], obstacle| self.request(device, wanted, mode, paths, obstacle);
        let fallback = if wanted == Mode::OnChange { Mode::Every(period) } else { wanted };
        let obstacles = self.obstacles.get(wanted);
        let blocked = paths.extract_if(.., |path| obstacles.contains_key(path));
        let mut requests: Vec<_> =
            blocked.map(|path| request(fallback, std::slice::from_ref(&path), obstacles.get(&path))).collect();
        let plain_mode = |path: &Path| {
            let is_sampled = wanted == Mode::OnChange && (!reports_changes || self.without_changes.contains(path));
            if is_sampled { fallback } else { wanted }
        };
        // Paths with a longer least period get requests of their own, so that they do not slow the others.
        let is_mixed = request(fallback, &paths, None).request.mode != request(fallback, &[], None).request.mode;
        let own_mode = |path: &Path| match is_mixed {
            true => request(plain_mode(path), std::slice::from_ref(path), None).request.mode,
            false => plain_mode(path),
        };
        let (mut packed, mut left_out) = pack(&paths, own_mode, max_paths, share);
        if !left_out.is_empty() {
            paths.sort_by_cached_key(rank);
            (packed, left_out) = pack(&paths, plain_mode, max_paths, share);
        }
        requests.extend(packed.iter().map(|(mode, paths)| request(*mode, paths, None)));
        if !left_out.is_empty() {
            let reason = format!(
                "no room for {} within max-paths = {max_paths} and max-streams = {max_streams}, so updates are incomplete; \
                 ask for less, or raise those keys",
                counted(left_out.len(), "path")
            );
            requests.push(request(wanted, &left_out, Some(&Obstacle { state: StreamState::LeftOut, reason })));
        }
        requests
    }
}

/// Puts `paths` in their order into at most `share` requests of one mode each. Returns those, and the paths that are left.
fn pack(
    paths: &[Path],
    mode_of: impl Fn(&Path) -> Mode,
    size: usize,
    share: usize,
) -> (Vec<(Mode, Vec<Path>)>, Vec<Path>) {
    let (mut requests, mut left_out) = (Vec::<(Mode, Vec<Path>)>::new(), Vec::new());
    for path in paths.iter().cloned() {
        let (mode, has_room) = (mode_of(&path), requests.len() < share);
        match requests.iter_mut().rfind(|(own, _)| *own == mode).filter(|(_, paths)| paths.len() < size) {
            Some((_, paths)) => paths.push(path),
            None if has_room => requests.push((mode, vec![path])),
            None => left_out.push(path),
        }
    }
    (requests, left_out)
}

/// Returns the entry for a demand that takes too much work to plan. Asking for more than is wanted could harm the router.
fn too_complex(mode: Mode) -> PlannedRequest {
    PlannedRequest {
        request: Request { mode, paths: vec![Path::Fixed("/".into())] },
        demand: Some(Demand { nodes: NodeSet::Everything, mode }),
        obstacle: Some(Obstacle {
            state: StreamState::LeftOut,
            reason: "the subscriptions together take too much work to plan; name fewer single entries".into(),
        }),
    }
}

/// Shares out `max-streams` among the modes, so that each has a stream if there are enough.
struct Streams {
    left: usize,
    modes_to_come: usize,
}

impl Streams {
    fn new(options: &SubscribeOptions, modes: usize) -> Self {
        Self { left: options.max_streams, modes_to_come: modes }
    }

    /// Returns how many requests the next mode may have. Those of a read are made one after another, and need no limit.
    fn share(&mut self, mode: Mode) -> usize {
        if mode.is_read() {
            return usize::MAX;
        }
        self.modes_to_come -= 1;
        self.left.saturating_sub(self.modes_to_come).max(self.left.min(1))
    }

    fn spend(&mut self, requests: &[PlannedRequest]) {
        self.left -= requests.iter().filter(|planned| planned.is_stream()).count();
    }
}
