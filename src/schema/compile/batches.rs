//! Divides modules into batches that libyang can compile apart.
//!
//! libyang discards its whole context at any error. In batches, a fault costs only a small part of a release a second
//! attempt, and only that part is in libyang's memory at a time.

use std::collections::{BTreeMap, BTreeSet};

use crate::schema::module_set::{ChosenFile, Role};

/// Unrelated modules share a batch up to this much text, so that the modules which they all import are read less often.
const BATCH_BYTES: usize = 1 << 20;

/// Modules that are compiled in one context. Each number is a position among the chosen files, so ascending order puts
/// each file after those that it needs.
#[derive(Default)]
pub(super) struct Batch {
    /// The modules to implement.
    pub modules: BTreeSet<usize>,
    /// Those modules, and all that they import and include.
    pub files: BTreeSet<usize>,
    /// The size of the text that is in no other batch.
    pub bytes: usize,
}

/// Returns the batches of `files`. Modules that may refer to each other's nodes are in one.
pub(super) fn divide(files: &[ChosenFile]) -> Vec<Batch> {
    let graph = Graph::new(files);
    let is_module =
        |&file: &usize| files[file].file.header.belongs_to.is_none() && files[file].role != Role::OtherRevision;
    let modules: Vec<_> = (0..files.len()).filter(is_module).collect();
    let closures: BTreeMap<_, _> = modules.iter().map(|&module| (module, graph.closure(module))).collect();
    let parts = |module: usize| {
        let name = &files[module].file.header.name;
        closures[&module].iter().map(|&file| &files[file].file).filter(move |file| file.header.module() == name)
    };
    let has_tree = |module: &usize| {
        parts(*module)
            .any(|part| part.header.has_data || !part.header.augmented.is_empty() || part.header.replaces_types)
    };
    let with_trees: BTreeSet<_> = modules.iter().copied().filter(has_tree).collect();
    let mut leaders: Vec<_> = (0..files.len()).collect();
    for &module in &with_trees {
        for &other in closures[&module].intersection(&with_trees) {
            let (a, b) = (leader_of(&mut leaders, module), leader_of(&mut leaders, other));
            leaders[a.max(b)] = a.min(b);
        }
    }
    // A module without a tree is implemented wherever it is imported. If nothing imports it, it joins the group that
    // has the most of what it imports.
    let imported: BTreeSet<_> =
        closures.iter().flat_map(|(module, all)| all.iter().filter(move |&file| file != module)).collect();
    let mut groups = BTreeMap::<_, Vec<_>>::new();
    for &module in modules.iter().filter(|module| with_trees.contains(module) || !imported.contains(module)) {
        let anchor = closures[&module].intersection(&with_trees).last().filter(|_| !with_trees.contains(&module));
        groups.entry(leader_of(&mut leaders, anchor.copied().unwrap_or(module))).or_default().push(module);
    }
    let mut batches = Vec::<Batch>::new();
    for group in groups.values() {
        let bytes: usize = group.iter().flat_map(|&module| parts(module)).map(|part| part.size).sum();
        if batches.last().is_none_or(|batch| batch.bytes + bytes > BATCH_BYTES) {
            batches.push(Batch::default());
        }
        let Some(batch) = batches.last_mut() else { continue };
        batch.bytes += bytes;
        for module in group {
            batch.files.extend(&closures[module]);
            let without_trees = closures[module].iter().filter(|file| is_module(file) && !with_trees.contains(file));
            batch.modules.extend(without_trees.chain([module]));
        }
    }
    batches
}

/// Returns the first module of the group that `module` is in.
fn leader_of(leaders: &mut [usize], mut module: usize) -> usize {
    while leaders[module] != module {
        leaders[module] = leaders[leaders[module]];
        module = leaders[module];
    }
    module
}

/// The files that each file imports or includes, in any revision.
struct Graph(Vec<Vec<usize>>);

impl Graph {
    fn new(files: &[ChosenFile]) -> Self {
        let mut by_name = BTreeMap::<_, Vec<_>>::new();
        for (position, chosen) in files.iter().enumerate() {
            by_name.entry(&chosen.file.header.name).or_default().push(position);
        }
        let needed = |chosen: &ChosenFile| {
            let names = chosen.file.header.dependencies.iter().map(|dependency| &dependency.name);
            names.filter_map(|name| by_name.get(name)).flatten().copied().collect()
        };
        Self(files.iter().map(needed).collect())
    }

    /// Returns `file` and all that it needs, directly or not.
    fn closure(&self, file: usize) -> BTreeSet<usize> {
        let (mut found, mut unvisited) = (BTreeSet::from([file]), vec![file]);
        while let Some(file) = unvisited.pop() {
            unvisited.extend(self.0[file].iter().filter(|&&needed| found.insert(needed)));
        }
        found
    }
}
