//! Copies libyang's compiled modules into the arena.
//!
//! Every reference here points into a compiled context, which stays unchanged for as long as the builder borrows it.

use std::collections::BTreeSet;
use std::ffi::{CStr, c_char, c_void};
use std::ops::RangeInclusive;
use std::ptr;
use std::sync::Arc;

use arcstr::ArcStr;
use foldhash::{HashMap, HashSet};
use yang5::ffi::{self, LY_DATA_TYPE as Base};

use super::{Context, Pattern, definition, sized_array, string};
use crate::schema::types::{Ranges, Type};
use crate::schema::{Case, Definition, Extension, Kind, Module, ModuleId, Node, NodeId};

/// The deepest nesting of schema nodes. It bounds every recursive walk over a schema or its data.
const MAX_DEPTH: usize = 120;

impl Context {
    /// Returns the implemented modules in name order, and the data nodes of the modules in `wanted`.
    pub fn read_arena(&self, wanted: &BTreeSet<&str>) -> Result<(Vec<Module>, Vec<Node>), String> {
        // SAFETY: a module's name is a C string, and `compiled` is null unless the module is implemented.
        let mut implemented: Vec<_> = self
            .modules()
            .filter_map(|module| unsafe { Some((string(module.name), module, module.compiled.as_ref()?)) })
            .collect();
        implemented.sort_by_key(|(name, ..)| *name);

        let ids = implemented.iter().map(|(_, module, _)| ptr::from_ref(*module)).zip((0..).map(ModuleId));
        let mut builder = ArenaBuilder {
            module_ids: ids.collect(),
            types: HashMap::default(),
            definitions: HashMap::default(),
            nodes: vec![root()],
        };
        let mut modules = Vec::new();
        for (name, module, compiled) in implemented {
            // SAFETY: these are C strings, a sized array and a sibling list of the compiled module.
            unsafe {
                modules.push(Module {
                    name: name.into(),
                    namespace: string(module.ns).into(),
                    prefix: string(module.prefix).into(),
                    description: string(module.dsc).into(),
                    extensions: extensions(compiled.exts).collect(),
                    is_foreign: false,
                });
                // ietf-netconf has no data, but libyang adds some to it for its own use.
                if wanted.contains(name) && name != "ietf-netconf" {
                    builder.read_siblings(compiled.data, NodeId::ROOT, &Enclosing::default(), 0)?;
                }
            }
        }
        builder.nodes[0].end = builder.next_id();
        Ok((modules, builder.nodes))
    }
}

fn root() -> Node {
    Node {
        name: "".into(),
        module: ModuleId(u32::MAX),
        kind: Kind::Container { presence: false },
        parent: NodeId::ROOT,
        end: NodeId::ROOT,
        is_config: true,
        is_key: false,
        definition: Arc::default(),
        can_hold_data: true,
        extensions: Box::default(),
        is_conditional: false,
        cases: Box::default(),
        value_type: None,
    }
}

/// The choices and cases between a node and its parent, with the extensions that they carry.
#[derive(Default)]
struct Enclosing {
    extensions: Vec<Extension>,
    cases: Vec<Case>,
}

/// Collects the nodes of the arena. Nodes with the same type or definition share one copy of it.
struct ArenaBuilder {
    module_ids: HashMap<*const ffi::lys_module, ModuleId>,
    types: HashMap<*const ffi::lysc_type, Arc<Type>>,
    definitions: HashMap<DefinitionKey, Arc<Definition>>,
    nodes: Vec<Node>,
}

/// Identifies a [`Definition`] by its parsed node, and by the parts that a refine or a deviation may have changed.
#[derive(PartialEq, Eq, Hash)]
struct DefinitionKey {
    parsed_node: *mut c_void,
    description: *const c_char,
    default: *const c_char,
    value_type: *mut ffi::lysc_type,
}

impl ArenaBuilder {
    fn next_id(&self) -> NodeId {
        NodeId(self.nodes.len() as u32)
    }

    /// Appends `first` and its siblings to the arena, each with all its descendants.
    ///
    /// # Safety
    /// `first` is null or a compiled node.
    unsafe fn read_siblings(
        &mut self,
        first: *const ffi::lysc_node,
        parent: NodeId,
        enclosing: &Enclosing,
        depth: usize,
    ) -> Result<(), String> {
        // SAFETY: the links, name and extensions of a compiled node are valid, and its type says what it really is.
        unsafe {
            let siblings = std::iter::successors(first.as_ref(), |node| node.next.as_ref());
            // The children of all cases of a choice form one sibling list.
            for raw in siblings.take_while(|node| node.parent == (*first).parent) {
                if depth > MAX_DEPTH {
                    return Err(format!(
                        "{} nests deeper than the limit of {MAX_DEPTH} levels",
                        string((*raw.module).name)
                    ));
                }
                let stated: Vec<_> = extensions(raw.exts).chain(enclosing.extensions.iter().cloned()).collect();
                let children = ffi::lysc_node_child(raw);
                let Some(kind) = kind(raw) else {
                    let case = (u32::from(raw.nodetype) == ffi::LYS_CASE)
                        .then(|| Case { choice: raw.parent.addr(), case: ptr::from_ref(raw).addr() });
                    let inner =
                        Enclosing { extensions: stated, cases: enclosing.cases.iter().copied().chain(case).collect() };
                    self.read_siblings(children, parent, &inner, depth + 1)?;
                    continue;
                };
                let raw_type = match kind {
                    Kind::Leaf => (*ptr::from_ref(raw).cast::<ffi::lysc_node_leaf>()).type_,
                    Kind::LeafList { .. } => (*ptr::from_ref(raw).cast::<ffi::lysc_node_leaflist>()).type_,
                    _ => ptr::null_mut(),
                };
                let id = self.next_id();
                let default = if kind == Kind::Leaf {
                    (*ptr::from_ref(raw).cast::<ffi::lysc_node_leaf>()).dflt.str_
                } else {
                    ptr::null()
                };
                let read = || {
                    Definition {
                        default: (!default.is_null()).then(|| string(default).into()),
                        ..definition::read(raw, raw_type.as_ref())
                    }
                    .into()
                };
                let key = DefinitionKey { parsed_node: raw.priv_, description: raw.dsc, default, value_type: raw_type };
                let definition = self.definitions.entry(key).or_insert_with(read).clone();
                let is_xpath = definition.types.ends_with("xpath1.0 string");
                let node = Node {
                    name: string(raw.name).into(),
                    module: *self
                        .module_ids
                        .get(&raw.module.cast_const())
                        .ok_or("a node of an unimplemented module")?,
                    kind,
                    parent,
                    end: id,
                    is_config: has_flag(raw, ffi::LYS_CONFIG_W),
                    is_key: kind == Kind::Leaf && has_flag(raw, ffi::LYS_KEY),
                    can_hold_data: true,
                    extensions: stated.into(),
                    is_conditional: !enclosing.cases.is_empty() || !ffi::lysc_node_when(raw).is_null(),
                    cases: enclosing.cases.as_slice().into(),
                    definition,
                    value_type: (!raw_type.is_null())
                        .then(|| if is_xpath { Type::Xpath.into() } else { self.read_type(raw_type) }),
                };
                self.nodes.push(node);
                self.read_siblings(children, id, &Enclosing::default(), depth + 1)?;
                self.finish(id);
            }
        }
        Ok(())
    }

    /// Fills in the fields of a node that depend on its descendants.
    fn finish(&mut self, id: NodeId) {
        let end = self.next_id();
        let Some((node, below)) = self.nodes[id.index()..].split_first_mut() else { return };
        node.end = end;
        match &mut node.kind {
            Kind::List { keys, .. } => *keys = below.iter().take_while(|child| child.is_key).count() as u16,
            Kind::Container { presence: false } => node.can_hold_data = below.iter().any(|child| child.can_hold_data),
            _ => {}
        }
    }

    /// Converts a compiled type, or returns the copy made earlier.
    ///
    /// # Safety
    /// `raw` is a compiled type.
    unsafe fn read_type(&mut self, raw: *const ffi::lysc_type) -> Arc<Type> {
        if let Some(known) = self.types.get(&raw) {
            return known.clone();
        }
        // SAFETY: `basetype` says which struct `raw` really is, and that struct's pointers are valid or null.
        let read = unsafe {
            let integer = |bounds: RangeInclusive<i128>| {
                let is_signed = *bounds.start() < 0;
                let is_wide = *bounds.end() > u32::MAX.into();
                Type::Integer { is_signed, is_wide, ranges: ranges((*raw.cast::<ffi::lysc_type_num>()).range, bounds) }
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
                    Type::Decimal { scale: decimal.fraction_digits, ranges }
                }
                Base::LY_TYPE_STRING => {
                    let text = &*raw.cast::<ffi::lysc_type_str>();
                    let patterns = sized_array(text.patterns)
                        .iter()
                        .map(|&pattern| Pattern::new(CStr::from_ptr((*pattern).expr), (*pattern).inverted() != 0));
                    Type::String { lengths: ranges(text.length, any_length), patterns: patterns.collect() }
                }
                Base::LY_TYPE_BINARY => {
                    Type::Binary { lengths: ranges((*raw.cast::<ffi::lysc_type_bin>()).length, any_length) }
                }
                Base::LY_TYPE_BOOL => Type::Boolean,
                Base::LY_TYPE_EMPTY => Type::Empty,
                Base::LY_TYPE_ENUM => Type::Enumeration(item_names((*raw.cast::<ffi::lysc_type_enum>()).enums)),
                Base::LY_TYPE_BITS => Type::Bits(item_names((*raw.cast::<ffi::lysc_type_bits>()).bits)),
                Base::LY_TYPE_IDENT => {
                    let bases = sized_array((*raw.cast::<ffi::lysc_type_identityref>()).bases);
                    let allowed = bases.iter().map(|&base| derived_identities(base)).reduce(|a, b| &a & &b);
                    Type::Identity(allowed.unwrap_or_default())
                }
                Base::LY_TYPE_INST => Type::InstanceIdentifier,
                Base::LY_TYPE_LEAFREF if !(*raw.cast::<ffi::lysc_type_leafref>()).realtype.is_null() => {
                    return self.read_type((*raw.cast::<ffi::lysc_type_leafref>()).realtype);
                }
                Base::LY_TYPE_UNION => {
                    let members = sized_array((*raw.cast::<ffi::lysc_type_union>()).types);
                    // A leafref among the members may lead back here; such a member accepts nothing.
                    self.types.insert(raw, Arc::new(Type::Union(Box::default())));
                    Type::Union(members.iter().map(|&member| self.read_type(member)).collect())
                }
                _ => Type::String { lengths: Ranges(Box::new([any_length])), patterns: Box::default() },
            }
        };
        let read = Arc::new(read);
        self.types.insert(raw, read.clone());
        read
    }
}

fn has_flag(node: &ffi::lysc_node, flag: u32) -> bool {
    u32::from(node.flags) & flag != 0
}

/// Returns the kind of a data node, or `None` for a choice or a case.
fn kind(node: &ffi::lysc_node) -> Option<Kind> {
    // libyang marks all state lists as user-ordered, but RFC 7950 section 7.7.7 ignores the order of state.
    let user_ordered = has_flag(node, ffi::LYS_ORDBY_USER) && has_flag(node, ffi::LYS_CONFIG_W);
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
unsafe fn extensions(raw: *const ffi::lysc_ext_instance) -> impl Iterator<Item = Extension> {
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

/// Returns the names of a type's enums or bits.
///
/// # Safety
/// `raw` is null or a sized array of enums or bits.
unsafe fn item_names(raw: *const ffi::lysc_type_bitenum_item) -> Box<[ArcStr]> {
    // SAFETY: the caller's promise; each item has a name.
    unsafe { sized_array(raw).iter().map(|item| string(item.name).into()).collect() }
}

/// Returns every identity derived from `base`, as `module:name`.
///
/// # Safety
/// `base` is a compiled identity.
unsafe fn derived_identities(base: *const ffi::lysc_ident) -> HashSet<ArcStr> {
    let mut names = HashSet::default();
    let mut unvisited = vec![base];
    while let Some(identity) = unvisited.pop() {
        // SAFETY: `derived` is a sized array of identities, each with a name and a module.
        unsafe {
            for &derived in sized_array((*identity).derived) {
                if names.insert(arcstr::format!("{}:{}", string((*(*derived).module).name), string((*derived).name))) {
                    unvisited.push(derived);
                }
            }
        }
    }
    names
}
