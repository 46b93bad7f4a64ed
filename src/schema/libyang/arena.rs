//! Copies libyang's compiled nodes into the flat form of the arena.
//!
//! Every reference here points into a compiled context, which stays unchanged for as long as the reader borrows it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{CStr, c_char, c_void};
use std::hash::Hash;
use std::ops::RangeInclusive;
use std::ptr;

use foldhash::HashMap;
use yang5::ffi::{self, LY_DATA_TYPE as Base};

use super::definition::Typedefs;
use super::{Context, Deviations, NodeChange, definition, sized_array, string};
use crate::schema::compiled::{FlatNode, FlatNodes, FlatType, encode_each};
use crate::schema::definition::FurtherStatements;
use crate::schema::descriptions::{DescriptionId, Descriptions};
use crate::schema::types::Ranges;
use crate::schema::{Case, Definition, Extension, Kind, Module};

/// The deepest nesting of schema nodes. It bounds every recursive walk over a schema or its data.
const MAX_DEPTH: usize = 120;

/// Distinct values, each known by its position.
struct Table<T>(indexmap::IndexSet<T, foldhash::fast::RandomState>);

impl<T> Default for Table<T> {
    fn default() -> Self {
        Self(Default::default())
    }
}

impl<T: Eq + Hash> Table<T> {
    fn position(&mut self, value: T) -> u32 {
        self.0.insert_full(value).0 as u32
    }
}

/// Collects the nodes of several contexts. Nodes with equal names, types or definitions share one copy.
#[derive(Default)]
pub(in crate::schema) struct ArenaBuilder {
    /// The top-level nodes of each module, with their descendants. A node's `module` is a position in `names` so far.
    trees: BTreeMap<String, Vec<FlatNode>>,
    names: Table<Box<str>>,
    descriptions: Table<String>,
    definitions: Table<Definition>,
    types: Table<FlatType>,
    derivations: BTreeSet<(String, String)>,
}

impl ArenaBuilder {
    /// Copies the identities of `context`, and the trees of the modules `wanted`. A node in those is left out unless its
    /// own module is among `contributors`. `description_of` gets what libyang has as a node's description.
    pub fn read(
        &mut self,
        context: &Context,
        wanted: &BTreeSet<&str>,
        contributors: &BTreeSet<&str>,
        deviations: &Deviations<'_>,
        description_of: &dyn Fn(&str) -> String,
    ) -> Result<(), String> {
        let mut reader = Reader {
            arena: self,
            deviations,
            description_of,
            typedefs: Typedefs::default(),
            modules: HashMap::default(),
            names: HashMap::default(),
            types: HashMap::default(),
            descriptions: HashMap::default(),
            definitions: HashMap::default(),
            nodes: Vec::new(),
        };
        for module in context.modules() {
            // SAFETY: these are C strings and sized arrays of a module and its identities.
            unsafe {
                if contributors.contains(string(module.name)) {
                    reader.modules.insert(module, reader.arena.names.position(string(module.name).into()));
                }
                for base in sized_array(module.identities) {
                    let derived = sized_array(base.derived).iter().map(|&derived| identity_name(&*derived));
                    reader.arena.derivations.extend(derived.map(|derived| (identity_name(base), derived)));
                }
            }
        }
        // ietf-netconf has no data, but libyang adds some to it for its own use.
        for &name in wanted.iter().filter(|&&name| name != "ietf-netconf") {
            // SAFETY: `compiled` is null or a compiled module, whose `data` is null or a compiled node.
            unsafe {
                let Some(compiled) = context.implemented(name).and_then(|module| module.compiled.as_ref()) else {
                    continue;
                };
                reader.read_siblings(compiled.data, &Enclosing::default(), &mut 0, 0)?;
            }
            reader.arena.trees.insert(name.into(), std::mem::take(&mut reader.nodes));
        }
        Ok(())
    }

    /// Returns the nodes, in the order of `modules`, and their descriptions.
    pub fn finish(self, modules: &[Module]) -> (FlatNodes, Descriptions) {
        let name_of = |module: &Module| self.names.0.get_index_of(&module.name);
        let ids: HashMap<_, _> =
            modules.iter().zip(0..).filter_map(|(module, id)| Some((name_of(module)?, id))).collect();
        let with_id =
            |node: FlatNode| FlatNode { module: ids.get(&(node.module as usize)).copied().unwrap_or(u32::MAX), ..node };
        let node_count = self.trees.values().map(Vec::len).sum();
        let mut distinct = Table::default();
        let nodes = FlatNodes {
            order: encode_each(self.trees.into_values().flatten().map(|node| distinct.position(node))),
            node_count,
            distinct_count: distinct.0.len(),
            distinct: encode_each(distinct.0.into_iter().map(with_id)),
            names: self.names.0.into_iter().collect(),
            definitions: self.definitions.0.into_iter().map(Into::into).collect(),
            types: self.types.0.into_iter().collect(),
            derivations: self.derivations.into_iter().collect(),
        };
        (nodes, Descriptions::new(&Vec::from_iter(self.descriptions.0)))
    }
}

/// The choices and cases between a node and its parent, with the extensions that they carry.
#[derive(Default)]
struct Enclosing {
    extensions: Vec<Extension>,
    cases: Vec<Case>,
    /// The number of the choice, if the nodes are its cases.
    choice: u32,
    /// Whether the nodes are configuration, if a deviation above them has changed that.
    is_config: Option<bool>,
}

/// Reads one context. Its maps remember, by libyang's pointers, what is in the arena's tables already.
struct Reader<'a> {
    arena: &'a mut ArenaBuilder,
    deviations: &'a Deviations<'a>,
    description_of: &'a dyn Fn(&str) -> String,
    typedefs: Typedefs<'a>,
    /// The modules whose nodes are wanted.
    modules: HashMap<*const ffi::lys_module, u32>,
    names: HashMap<*const c_char, u32>,
    types: HashMap<*const ffi::lysc_type, u32>,
    descriptions: HashMap<*const c_char, DescriptionId>,
    definitions: HashMap<DefinitionKey, u32>,
    nodes: Vec<FlatNode>,
}

/// Identifies a [`Definition`] by its parsed node, and by the parts that a refine or a deviation may have changed.
#[derive(PartialEq, Eq, Hash)]
struct DefinitionKey {
    parsed_node: *mut c_void,
    default: *const c_char,
    units: *const c_char,
    value_type: *mut ffi::lysc_type,
    extensions: Vec<Extension>,
    cases: Vec<Case>,
}

impl Reader<'_> {
    /// Appends `first` and its siblings, each with all its descendants. `numbers` counts the choices and cases of their
    /// parent.
    ///
    /// # Safety
    /// `first` is null or a compiled node.
    unsafe fn read_siblings(
        &mut self,
        first: *const ffi::lysc_node,
        enclosing: &Enclosing,
        numbers: &mut u32,
        depth: usize,
    ) -> Result<(), String> {
        // SAFETY: the links, name and extensions of a compiled node are valid.
        unsafe {
            let siblings = std::iter::successors(first.as_ref(), |node| node.next.as_ref());
            // The children of all cases of a choice form one sibling list.
            for raw in siblings.take_while(|node| node.parent == (*first).parent) {
                let change = self.deviations.of(raw);
                let is_supported = change.is_none_or(|change| !change.is_not_supported);
                let module = self.modules.get(&raw.module.cast_const()).filter(|_| is_supported);
                let Some(&module) = module else { continue };
                if depth > MAX_DEPTH {
                    let name = string((*raw.module).name);
                    return Err(format!("{name} nests deeper than the limit of {MAX_DEPTH} levels"));
                }
                let mut stated = Vec::from_iter(extensions(raw.exts));
                stated.extend_from_slice(&enclosing.extensions);
                let children = ffi::lysc_node_child(raw);
                // A node that says it is state stays state below one that a deviation has made configuration.
                let inherited =
                    enclosing.is_config.filter(|&is_config| !is_config || !has_flag(raw, ffi::LYS_SET_CONFIG));
                let is_config = change.and_then(|change| change.is_config).or(inherited);
                if let Some(kind) = kind(raw, is_config.unwrap_or(has_flag(raw, ffi::LYS_CONFIG_W))) {
                    let position = self.nodes.len();
                    let node = self.read_node(raw, kind, module, stated, &enclosing.cases, change);
                    self.nodes.push(FlatNode { is_config: is_config.unwrap_or(node.is_config), ..node });
                    self.read_siblings(children, &Enclosing { is_config, ..Enclosing::default() }, &mut 0, depth + 1)?;
                    self.finish(position);
                } else {
                    *numbers += 1;
                    let is_case = u32::from(raw.nodetype) == ffi::LYS_CASE;
                    let case = is_case.then_some(Case { choice: enclosing.choice, case: *numbers });
                    let cases = enclosing.cases.iter().copied().chain(case).collect();
                    let inner = Enclosing { extensions: stated, cases, choice: *numbers, is_config };
                    self.read_siblings(children, &inner, numbers, depth + 1)?;
                }
            }
        }
        Ok(())
    }

    /// Converts a data node, but for the fields that depend on its descendants.
    ///
    /// # Safety
    /// `raw` is a compiled node of this `kind`.
    unsafe fn read_node(
        &mut self,
        raw: &ffi::lysc_node,
        kind: Kind,
        module: u32,
        stated: Vec<Extension>,
        cases: &[Case],
        change: Option<&NodeChange>,
    ) -> FlatNode {
        // SAFETY: `kind` says which struct `raw` really is, and that struct's pointers are valid or null.
        unsafe {
            let (value_type, units, default) = match kind {
                Kind::Leaf => {
                    let leaf = &*ptr::from_ref(raw).cast::<ffi::lysc_node_leaf>();
                    (leaf.type_, leaf.units, leaf.dflt.str_)
                }
                Kind::LeafList { .. } => {
                    let list = &*ptr::from_ref(raw).cast::<ffi::lysc_node_leaflist>();
                    (list.type_, list.units, ptr::null())
                }
                _ => (ptr::null_mut(), ptr::null(), ptr::null()),
            };
            let arena = &mut *self.arena;
            let description = *self.descriptions.entry(raw.dsc).or_insert_with(|| {
                let text = Some((self.description_of)(string(raw.dsc))).filter(|text| !text.is_empty());
                text.map_or(DescriptionId::NONE, |text| DescriptionId(arena.descriptions.position(text)))
            });
            let key = DefinitionKey {
                parsed_node: raw.priv_,
                default,
                units,
                value_type,
                extensions: stated,
                cases: cases.into(),
            };
            let mut definition = *self.definitions.entry(key).or_insert_with_key(|key| {
                let facts = definition::read(raw, value_type.as_ref(), &mut self.typedefs);
                let further = FurtherStatements {
                    default: (!default.is_null()).then(|| string(default).into()),
                    leafref_path: facts.leafref_path.map(Into::into),
                    extensions: key.extensions.as_slice().into(),
                    cases: cases.into(),
                };
                arena.definitions.position(Definition::new(facts.units, &facts.names, further))
            });
            if let Some(NodeChange { default, units, .. }) = change {
                let deviated = arena.definitions.0[definition as usize].deviated(default.clone(), units.as_deref());
                definition = arena.definitions.position(deviated);
            }
            let is_xpath = arena.definitions.0[definition as usize].types().ends_with("xpath1.0 string");
            FlatNode {
                name: *self.names.entry(raw.name).or_insert_with(|| arena.names.position(string(raw.name).into())),
                module,
                kind,
                descendants: 0,
                is_config: has_flag(raw, ffi::LYS_CONFIG_W),
                is_key: kind == Kind::Leaf && has_flag(raw, ffi::LYS_KEY),
                can_hold_data: true,
                is_conditional: !cases.is_empty() || !ffi::lysc_node_when(raw).is_null(),
                description,
                definition,
                value_type: (!value_type.is_null()).then(|| {
                    if is_xpath { self.arena.types.position(FlatType::Xpath) } else { self.read_type(value_type) }
                }),
            }
        }
    }

    /// Fills in the fields of the node at `position` that depend on its descendants.
    fn finish(&mut self, position: usize) {
        let Some((node, below)) = self.nodes[position..].split_first_mut() else { return };
        node.descendants = below.len() as u32;
        match &mut node.kind {
            Kind::List { keys, .. } => *keys = below.iter().take_while(|child| child.is_key).count() as u16,
            Kind::Container { presence: false } => node.can_hold_data = below.iter().any(|child| child.can_hold_data),
            _ => {}
        }
    }

    /// Converts a compiled type, and returns its position.
    ///
    /// # Safety
    /// `raw` is a compiled type.
    unsafe fn read_type(&mut self, raw: *const ffi::lysc_type) -> u32 {
        if let Some(&known) = self.types.get(&raw) {
            return known;
        }
        // SAFETY: `basetype` says which struct `raw` really is, and that struct's pointers are valid or null.
        let read = unsafe {
            let integer = |bounds: RangeInclusive<i128>| {
                let is_signed = *bounds.start() < 0;
                let is_wide = *bounds.end() > u32::MAX.into();
                let ranges = ranges((*raw.cast::<ffi::lysc_type_num>()).range, bounds);
                FlatType::Integer { is_signed, is_wide, ranges }
            };
            let any_length = 0..=u64::MAX.into();
            match (*raw).basetype {
                Base::LY_TYPE_INT8 => integer(i8::MIN.into()..=i8::MAX.into()),
                Base::LY_TYPE_INT16 => integer(i16::MIN.into()..=i16::MAX.into()),
                Base::LY_TYPE_INT32 => integer(i32::MIN.into()..=i32::MAX.into()),
                Base::LY_TYPE_INT64 => integer(i64::MIN.into()..=i64::MAX.into()),
                Base::LY_TYPE_UINT8 => integer(0..=u8::MAX.into()),
                Base::LY_TYPE_UINT16 => integer(0..=u16::MAX.into()),
                Base::LY_TYPE_UINT32 => integer(0..=u32::MAX.into()),
                Base::LY_TYPE_UINT64 => integer(0..=u64::MAX.into()),
                Base::LY_TYPE_DEC64 => {
                    let decimal = &*raw.cast::<ffi::lysc_type_dec>();
                    let ranges = ranges(decimal.range, i64::MIN.into()..=i64::MAX.into());
                    FlatType::Decimal { scale: decimal.fraction_digits, ranges }
                }
                Base::LY_TYPE_STRING => {
                    let text = &*raw.cast::<ffi::lysc_type_str>();
                    let patterns = sized_array(text.patterns)
                        .iter()
                        .map(|&pattern| (CStr::from_ptr((*pattern).expr).into(), (*pattern).inverted() != 0));
                    FlatType::String { lengths: ranges(text.length, any_length), patterns: patterns.collect() }
                }
                Base::LY_TYPE_BINARY => {
                    FlatType::Binary { lengths: ranges((*raw.cast::<ffi::lysc_type_bin>()).length, any_length) }
                }
                Base::LY_TYPE_BOOL => FlatType::Boolean,
                Base::LY_TYPE_EMPTY => FlatType::Empty,
                Base::LY_TYPE_ENUM => FlatType::Enumeration(items((*raw.cast::<ffi::lysc_type_enum>()).enums)),
                Base::LY_TYPE_BITS => FlatType::Bits(items((*raw.cast::<ffi::lysc_type_bits>()).bits)),
                Base::LY_TYPE_IDENT => {
                    let bases = sized_array((*raw.cast::<ffi::lysc_type_identityref>()).bases);
                    FlatType::Identity { bases: bases.iter().map(|&base| identity_name(&*base)).collect() }
                }
                Base::LY_TYPE_INST => FlatType::InstanceIdentifier,
                Base::LY_TYPE_LEAFREF if !(*raw.cast::<ffi::lysc_type_leafref>()).realtype.is_null() => {
                    return self.read_type((*raw.cast::<ffi::lysc_type_leafref>()).realtype);
                }
                Base::LY_TYPE_UNION => {
                    let members = sized_array((*raw.cast::<ffi::lysc_type_union>()).types);
                    // A leafref among the members may lead back here; such a member accepts nothing.
                    self.types.insert(raw, self.arena.types.position(FlatType::Union(Vec::new())));
                    FlatType::Union(members.iter().map(|&member| self.read_type(member)).collect())
                }
                _ => FlatType::String { lengths: Ranges(Box::new([any_length])), patterns: Vec::new() },
            }
        };
        let position = self.arena.types.position(read);
        self.types.insert(raw, position);
        position
    }
}

fn has_flag(node: &ffi::lysc_node, flag: u32) -> bool {
    u32::from(node.flags) & flag != 0
}

/// Returns the kind of a data node, or `None` for a choice or a case.
fn kind(node: &ffi::lysc_node, is_config: bool) -> Option<Kind> {
    // libyang marks all state lists as user-ordered, but RFC 7950 section 7.7.7 ignores the order of state.
    let user_ordered = has_flag(node, ffi::LYS_ORDBY_USER) && has_flag(node, ffi::LYS_CONFIG_W) && is_config;
    match u32::from(node.nodetype) {
        ffi::LYS_CONTAINER => Some(Kind::Container { presence: has_flag(node, ffi::LYS_PRESENCE) }),
        ffi::LYS_LIST => Some(Kind::List { keys: 0, user_ordered }),
        ffi::LYS_LEAF => Some(Kind::Leaf),
        ffi::LYS_LEAFLIST => Some(Kind::LeafList { user_ordered }),
        ffi::LYS_ANYDATA | ffi::LYS_ANYXML => Some(Kind::Any),
        _ => None,
    }
}

/// Copies the extension statements of a node or a module.
///
/// # Safety
/// `raw` is null or a sized array of compiled extension instances.
pub(super) unsafe fn extensions(raw: *const ffi::lysc_ext_instance) -> impl Iterator<Item = Extension> {
    // SAFETY: each instance points to its definition, and that to its module.
    unsafe {
        sized_array(raw).iter().map(|instance| Extension {
            module: string((*(*instance.def).module).name).into(),
            name: string((*instance.def).name).into(),
            argument: string(instance.argument).into(),
        })
    }
}

/// Copies a `range` or `length` restriction. Without one, the result is `bounds`.
///
/// # Safety
/// `raw` is null or a compiled range of a type with these `bounds`.
unsafe fn ranges(raw: *const ffi::lysc_range, bounds: RangeInclusive<i128>) -> Ranges {
    // SAFETY: the caller's promise; the type's sign says which member of each union is set.
    unsafe {
        let Some(range) = raw.as_ref() else { return Ranges(Box::new([bounds])) };
        let parts = sized_array(range.parts).iter().map(|part| {
            if *bounds.start() < 0 {
                part.__bindgen_anon_1.min_64.into()..=part.__bindgen_anon_2.max_64.into()
            } else {
                part.__bindgen_anon_1.min_u64.into()..=part.__bindgen_anon_2.max_u64.into()
            }
        });
        Ranges(parts.collect())
    }
}

/// Returns a type's enums or bits, each with the 32 bits of its value or its position.
///
/// # Safety
/// `raw` is null or a sized array of enums or bits.
unsafe fn items(raw: *const ffi::lysc_type_bitenum_item) -> Vec<(Box<str>, u32)> {
    // SAFETY: the caller's promise; each item has a name, and both members of its union are 32-bit integers.
    unsafe { sized_array(raw).iter().map(|item| (string(item.name).into(), item.__bindgen_anon_1.position)).collect() }
}

/// Returns the name of an identity as `module:name`.
///
/// # Safety
/// `identity` is a compiled identity.
unsafe fn identity_name(identity: &ffi::lysc_ident) -> String {
    // SAFETY: an identity has a name and a module.
    unsafe { format!("{}:{}", string((*identity.module).name), string(identity.name)) }
}
