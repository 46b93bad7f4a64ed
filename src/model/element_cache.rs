//! Remembers what the elements of gNMI paths have stood for. A router sends the same few in every sample, and the routers
//! of a fleet share most, so each is looked up and has its keys parsed only once.

use std::hash::BuildHasher;

use foldhash::HashMap;
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::schema::{NodeId, Value};

/// A table of routes has no element twice, so the cache starts over at this size.
const MAX_ELEMENTS: usize = 4096;
const MAX_ELEMENT_BYTES: usize = 256;
/// The most caches of a model that are kept while nobody uses them.
const MAX_IDLE_CACHES: usize = 16;

/// The caches of one model. Each thread that decodes borrows one.
#[derive(Default)]
pub(crate) struct ElementCaches(Mutex<Vec<ElementCache>>);

impl ElementCaches {
    pub fn with_one<T>(&self, work: impl FnOnce(&mut ElementCache) -> T) -> T {
        let mut cache = self.0.lock().pop().unwrap_or_default();
        let (outcome, mut idle) = (work(&mut cache), self.0.lock());
        if idle.len() < MAX_IDLE_CACHES {
            idle.push(cache);
        }
        outcome
    }
}

#[derive(Default)]
pub(crate) struct ElementCache(HashMap<u64, KnownElement>);

struct KnownElement {
    parent: NodeId,
    bytes: SmallVec<[u8; 48]>,
    node: NodeId,
    keys: SmallVec<[(NodeId, Value); 1]>,
}

impl ElementCache {
    /// Returns the child of `parent` that `element` leads to, and the keys that it adds.
    #[inline]
    pub fn get(&self, parent: NodeId, element: &[u8]) -> Option<(NodeId, &[(NodeId, Value)])> {
        let known = self.0.get(&self.0.hasher().hash_one((parent, element)))?;
        (known.parent == parent && *known.bytes == *element).then_some((known.node, &known.keys))
    }

    /// Notes that `element` leads from `parent` to its child `node`, and adds `keys`.
    pub fn insert(&mut self, parent: NodeId, element: &[u8], node: NodeId, keys: &[(NodeId, Value)]) {
        if self.0.len() == MAX_ELEMENTS {
            self.0.clear();
        }
        if element.len() <= MAX_ELEMENT_BYTES {
            let known = KnownElement { parent, bytes: SmallVec::from_slice(element), node, keys: keys.into() };
            self.0.insert(self.0.hasher().hash_one((parent, element)), known);
        }
    }
}
