//! The nodes that routers have sent, or users have asked for, and that no module describes.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tracing::warn;

use crate::base::text::{nearest, quoted};
use crate::document::xpath::is_identifier;
use crate::schema::{ANY_TYPE, Kind, NodeId, Outline, OutlineNode, Provenance, Schema, Shape, UNDESCRIBED};
use crate::selection::NamedStep;

const MAX_NODES: usize = 20_000;
const MAX_DEPTH: usize = 64;
const MAX_NAME_BYTES: usize = 256;
const MAX_KEYS: usize = 32;
/// So many new models are made at once. Later ones wait ever longer, since each has its routers asked again.
const PROMPT_MODELS: u32 = 12;
const LONGEST_DELAY: Duration = Duration::from_mins(10);

/// What the devices of one model have shown of such nodes. It only grows.
pub(crate) struct Undescribed {
    state: Mutex<State>,
    /// Has a new model made after the given time.
    on_growth: Box<dyn Fn(Duration) + Send + Sync>,
}

#[derive(Default)]
struct State {
    outline: Outline,
    /// The number of changes to the outline, of which each adds at least one node or widens one.
    version: u64,
    is_announced: bool,
    announcements: u32,
    is_full: bool,
}

/// One step of a path that may lead out of the schema.
#[derive(Clone)]
pub(crate) struct UnknownStep {
    /// The name, with its module if it has one.
    pub name: String,
    pub shape: Shape,
}

impl UnknownStep {
    pub fn leaf(name: &str) -> Self {
        Self { name: name.into(), shape: Shape::Leaf(ANY_TYPE.into()) }
    }

    /// Makes the step of a list with `keys`, or without any that of a container.
    pub fn interior(name: &str, keys: Vec<String>) -> Self {
        Self {
            name: name.into(),
            shape: if keys.is_empty() { Shape::Container { presence: false } } else { Shape::List(keys) },
        }
    }
}

impl Undescribed {
    pub fn new(on_growth: impl Fn(Duration) + Send + Sync + 'static) -> Arc<Self> {
        Self { state: Mutex::default(), on_growth: Box::new(on_growth) }.into()
    }

    pub fn version(&self) -> u64 {
        self.state.lock().version
    }

    /// Returns the outline and its version, for a new model.
    pub fn take_outline(&self) -> (Outline, u64) {
        let mut state = self.state.lock();
        state.is_announced = false;
        (state.outline.clone(), state.version)
    }

    /// Returns whether new nodes get into a model at once.
    pub fn is_prompt(&self) -> bool {
        self.state.lock().announcements <= PROMPT_MODELS
    }

    /// Adds a path whose first steps lead to `known` in `schema`.
    pub fn add(&self, schema: &Schema, known: NodeId, steps: &[UnknownStep]) {
        let lineage = schema.lineage(known);
        let is_fixed = |node| schema.node(node).provenance != Provenance::Data;
        let is_dead_end = is_fixed(known)
            && (lineage.len() == steps.len()
                || !matches!(schema.node(known).kind, Kind::Container { .. } | Kind::List { .. }));
        let is_too_large = |step: &UnknownStep| {
            let keys = if let Shape::List(keys) = &step.shape { &keys[..] } else { &[] };
            keys.len() > MAX_KEYS
                || keys.iter().chain([&step.name]).any(|name| name.is_empty() || name.len() > MAX_NAME_BYTES)
        };
        if is_dead_end || steps.len() > MAX_DEPTH || steps.iter().any(is_too_large) {
            return;
        }
        let mut path = Vec::<OutlineNode>::new();
        for (depth, step) in steps.iter().enumerate() {
            let node = match lineage.get(depth) {
                Some(&node) if is_fixed(node) => OutlineNode::of(schema, node),
                Some(&node) => OutlineNode { shape: step.shape.clone(), ..OutlineNode::of(schema, node) },
                None => {
                    let (module, name) = split_name(&step.name, depth == 0);
                    let inherited = path.last().map_or(UNDESCRIBED, |parent| &parent.module);
                    OutlineNode::unknown(module.unwrap_or(inherited), name, step.shape.clone())
                }
            };
            path.push(node);
        }
        let mut state = self.state.lock();
        if state.is_full || !state.outline.add(path.into_iter()) {
            return;
        }
        state.version += 1;
        // Counting takes a pass over the outline, so it is done only now and then.
        if state.version.is_multiple_of(64) && state.outline.len() > MAX_NODES {
            state.is_full = true;
            warn!("more than {MAX_NODES} nodes are described by no module; further ones are dropped");
        }
        if !std::mem::replace(&mut state.is_announced, true) {
            state.announcements += 1;
            let doublings = state.announcements.checked_sub(PROMPT_MODELS + 1);
            (self.on_growth)(
                doublings.map_or(Duration::ZERO, |count| LONGEST_DELAY.min(Duration::from_secs(5 << count.min(8)))),
            );
        }
    }

    /// Adds a path that a user has asked for, unless `schema` has it.
    pub fn add_wanted(&self, schema: &Schema, path: &[NamedStep<'_>]) {
        let mut found = vec![NodeId::ROOT];
        for step in path {
            let is_named = |&child: &NodeId| {
                let module = schema.module_of(child);
                *schema.node(child).name == *step.name
                    && step.prefix.is_none_or(|own| [&*module.name, &module.prefix].contains(&own))
            };
            let children = Vec::from_iter(found.iter().flat_map(|&parent| schema.children(parent)).filter(is_named));
            if !children.is_empty() {
                found = children;
                continue;
            }
            let unknown = |(step, number): (&NamedStep<'_>, usize)| {
                let name = step.prefix.map_or(step.name.into(), |prefix| format!("{prefix}:{}", step.name));
                // The last step is taken for a leaf, until the router sends something below it.
                let is_leaf = number == path.len() && step.keys.is_empty();
                if is_leaf { UnknownStep::leaf(&name) } else { UnknownStep::interior(&name, step.keys.clone()) }
            };
            let known = found.into_iter().min_by_key(|&node| node != NodeId::ROOT && !schema.is_openconfig(node));
            return self.add(schema, known.unwrap_or(NodeId::ROOT), &Vec::from_iter(path.iter().zip(1..).map(unknown)));
        }
    }
}

/// Returns a warning if `path` leaves the described nodes at a step that is nearly the name of one. A router is asked for
/// such a path all the same, and would answer a mistyped one with silence.
pub(crate) fn likely_misspelling(schema: &Schema, path: &[NamedStep<'_>]) -> Option<String> {
    const MAX_EDITS: usize = 2;
    let mut found = vec![NodeId::ROOT];
    for step in path {
        let children = found.iter().flat_map(|&parent| schema.children(parent));
        let described = Vec::from_iter(children.filter(|&child| schema.node(child).provenance != Provenance::Data));
        found = described.iter().copied().filter(|&child| *schema.node(child).name == *step.name).collect();
        if found.is_empty() {
            let near = nearest(step.name, described.iter().map(|&child| &*schema.node(child).name))?;
            return (strsim::damerau_levenshtein(step.name, near) <= MAX_EDITS)
                .then(|| format!("no module describes the step {}; did you mean \"{near}\"?", quoted(step.name)));
        }
    }
    None
}

/// Splits a name from its module. Below the top, a colon may also be part of a name, such as a MAC address.
fn split_name(name: &str, is_top: bool) -> (Option<&str>, &str) {
    let is_module = |module: &str| is_identifier(module) && (is_top || module.contains('-'));
    match name.split_once(':') {
        Some((module, local)) if is_module(module) && (is_top || is_identifier(local)) => (Some(module), local),
        _ => (None, name),
    }
}
