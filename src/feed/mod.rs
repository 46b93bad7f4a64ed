//! What subscriptions with an equal device and selection share, so that each snapshot is encoded once and diffed once.

mod effort;
mod scope;
mod update;
mod view;

use std::hash::BuildHasher;
use std::ops::Deref;
use std::sync::{Arc, OnceLock, Weak};

use dashmap::DashMap;
use foldhash::HashMap;
use parking_lot::Mutex;

pub(crate) use self::effort::Effort;
use self::scope::Scope;
pub(crate) use self::update::{Patch, RowFilter, Update, UpdateId};
pub(crate) use self::view::View;
use crate::base::labels::Labels;
use crate::device::{Device, Needs};
use crate::selection::{NodeSet, Selection};
use crate::store::{Snapshot, Watcher};

/// The shared feeds of one broker.
#[derive(Default)]
pub(crate) struct Feeds {
    /// The feeds of each device, by the device's address. Each feed holds its device, so no address is reused while it
    /// is a key here.
    by_device: DashMap<usize, HashMap<usize, ListedFeed>, foldhash::fast::RandomState>,
    /// Each distinct selection, so that feeds can be told apart by the address of theirs.
    selections: Mutex<Selections>,
}

type ListedFeed = (Arc<Selection>, Weak<Feed>);

#[derive(Default)]
struct Selections {
    by_hash: HashMap<u64, Vec<Weak<Selection>>>,
    /// How many hashes were in use when the others were last removed.
    in_use: usize,
}

/// A selection that is one in memory with all equal ones of its [`Feeds`].
#[derive(Clone)]
pub(crate) struct SharedSelection(Arc<Selection>);

impl Deref for SharedSelection {
    type Target = Selection;

    fn deref(&self) -> &Selection {
        &self.0
    }
}

/// Returns what tells `shared` from all others for as long as it is held.
pub(crate) fn key_of<T>(shared: &Arc<T>) -> usize {
    Arc::as_ptr(shared).addr()
}

impl Feeds {
    pub fn share(&self, selection: Selection) -> SharedSelection {
        let Selections { by_hash, in_use } = &mut *self.selections.lock();
        if by_hash.len() >= *in_use * 2 {
            by_hash.retain(|_, alike| alike.iter().any(|known| known.strong_count() > 0));
            *in_use = by_hash.len();
        }
        let alike = by_hash.entry(by_hash.hasher().hash_one(&selection)).or_default();
        alike.retain(|known| known.strong_count() > 0);
        SharedSelection(alike.iter().filter_map(Weak::upgrade).find(|known| **known == selection).unwrap_or_else(
            || {
                let new = Arc::new(selection);
                alike.push(Arc::downgrade(&new));
                new
            },
        ))
    }

    /// Returns the feed that others already use for this device and selection, or else a new one.
    pub fn join(self: &Arc<Self>, device: &Arc<Device>, SharedSelection(selection): &SharedSelection) -> Arc<Feed> {
        // The known feed is dropped after the map's lock, since the last holder of a feed takes that lock.
        let known;
        let mut feeds = self.by_device.entry(key_of(device)).or_default();
        known = feeds.get(&key_of(selection)).and_then(|(_, feed)| feed.upgrade());
        known.clone().filter(|feed| *feed.labels() == device.labels()).unwrap_or_else(|| {
            let feed = Feed::new(device, selection, Some(self.clone()));
            feeds.insert(key_of(selection), (selection.clone(), Arc::downgrade(&feed)));
            feed
        })
    }

    /// Returns the selections that anybody follows on `device`.
    pub fn selections(&self, device: &Arc<Device>) -> Vec<Arc<Selection>> {
        self.by_device
            .get(&key_of(device))
            .map(|feeds| feeds.values().map(|(selection, _)| selection.clone()).collect())
            .unwrap_or_default()
    }

    /// Forgets a feed that is being dropped, unless a new one has already taken its place.
    fn remove(&self, Scope { device, selection, .. }: &Scope) {
        self.by_device.remove_if_mut(&key_of(device), |_, feeds| {
            if feeds.get(&key_of(selection)).is_some_and(|(_, feed)| feed.strong_count() == 0) {
                feeds.remove(&key_of(selection));
            }
            feeds.is_empty()
        });
    }
}

/// One selection of one device, over time.
pub(crate) struct Feed {
    scope: Arc<Scope>,
    /// The map that has this feed, unless it is unshared.
    listed_in: Option<Arc<Feeds>>,
    /// Whether the selection needs leaves that the source reads only when asked.
    pub needs_samples: bool,
    needs: OnceLock<NodeSet>,
    latest: Mutex<Latest>,
}

/// The view of the newest snapshot that anybody has asked for.
#[derive(Default)]
struct Latest {
    version: u64,
    view: Weak<View>,
    /// The view, if its encodings are worth keeping. Holding it also keeps data alive that the store has replaced.
    _kept: Option<Arc<View>>,
}

impl Feed {
    /// Returns a feed that no other reader will join.
    pub fn unshared(device: &Arc<Device>, selection: &Arc<Selection>) -> Arc<Self> {
        Self::new(device, selection, None)
    }

    fn new(device: &Arc<Device>, selection: &Arc<Selection>, listed_in: Option<Arc<Feeds>>) -> Arc<Self> {
        Arc::new(Self {
            scope: Scope::new(device.clone(), selection.clone()).into(),
            listed_in,
            needs_samples: device.needs_samples(selection),
            needs: OnceLock::new(),
            latest: Mutex::default(),
        })
    }

    fn unshared_copy(&self) -> Arc<Self> {
        Self::unshared(self.device(), &self.scope.selection)
    }

    /// Counts one more receiver of this feed, for as long as the result is held.
    pub fn join_audience(&self) -> Arc<()> {
        self.scope.audience.clone()
    }

    pub fn device(&self) -> &Arc<Device> {
        &self.scope.device
    }

    pub fn labels(&self) -> &Labels {
        &self.scope.labels
    }

    pub fn selection(&self) -> &Selection {
        &self.scope.selection
    }

    /// Returns the nodes that the router must be asked for, or nothing if the device is no router.
    pub fn needed_nodes(&self) -> NodeSet {
        if !self.device().is_router() {
            return NodeSet::Nothing;
        }
        self.needs.get_or_init(|| self.selection().needs(self.device().schema())).clone()
    }

    /// Returns all that a subscription to this feed needs of the router.
    pub fn needs(&self) -> Needs {
        if !self.device().is_router() {
            return NodeSet::Nothing.into();
        }
        Needs {
            nodes: self.needed_nodes(),
            labels: self.metric_labels(false),
            withheld: self.selection().withheld().clone(),
            too_wide: self.selection().too_wide().clone(),
            metrics: self.selection().metrics().map(|metrics| metrics.named.clone()).unwrap_or_default(),
        }
    }

    /// Returns the leaves that label the series of the selected common metrics: of all, or of those that are named.
    pub fn metric_labels(&self, of_all: bool) -> NodeSet {
        self.selection().label_leaves(self.device().schema(), &self.device().tags(), of_all)
    }

    /// Returns the current snapshot, and a watcher of all later changes that may concern the selection.
    pub fn follow(&self) -> (Snapshot, Watcher) {
        let (device, selection) = (self.device(), self.selection());
        device.store.follow(device.schema(), &selection.watched(device.schema()), self.scope.node_set_of_all_data())
    }

    /// Returns the view of `snapshot`, which all readers of the same version share.
    pub fn view(&self, snapshot: Snapshot) -> Arc<View> {
        let mut latest = self.latest.lock();
        let view = latest.view.upgrade().filter(|view| view.version() == snapshot.version);
        let view = view.unwrap_or_else(|| View::new(self.scope.clone(), snapshot));
        if view.version() >= latest.version {
            let kept = view.keeps_encodings().then(|| view.clone());
            *latest = Latest { version: view.version(), view: Arc::downgrade(&view), _kept: kept };
        }
        view
    }
}

impl Drop for Feed {
    fn drop(&mut self) {
        if let Some(feeds) = &self.listed_in {
            feeds.remove(&self.scope);
        }
    }
}
