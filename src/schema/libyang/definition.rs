//! Reads a node's units and type names. Only the parsed module has the whole chain of typedefs.

use std::ptr;

use foldhash::HashMap;
use yang5::ffi::{self, LY_DATA_TYPE as Base};

use super::{sized_array, string};

/// The most typedefs that are followed. libyang rejects cycles, so this only keeps a mistake of ours from looping.
const MAX_CHAIN: usize = 32;

/// The top-level typedefs of each module and its submodules, by name. One module may have thousands.
#[derive(Default)]
pub(super) struct Typedefs<'a>(HashMap<*const ffi::lysp_module, HashMap<&'a str, &'a ffi::lysp_tpdf>>);

/// What a leaf or a leaf-list has of its type.
#[derive(Default)]
pub(super) struct TypeFacts<'a> {
    pub units: &'a str,
    pub names: String,
    pub leafref_path: Option<&'a str>,
}

/// Reads the units and the type names of `node`.
///
/// # Safety
/// `node` is a compiled node whose `priv` is its parsed node, and `compiled_type` is its type if it has one.
pub(super) unsafe fn read<'a>(
    node: &'a ffi::lysc_node,
    compiled_type: Option<&ffi::lysc_type>,
    typedefs: &mut Typedefs<'_>,
) -> TypeFacts<'a> {
    // SAFETY: a node with a type is a leaf or a leaf-list, compiled and parsed alike.
    unsafe {
        let Some(compiled_type) = compiled_type else { return TypeFacts::default() };
        let parsed = node.priv_.cast::<ffi::lysp_node>().cast_const();
        let (units, parsed_type) = if u32::from(node.nodetype) == ffi::LYS_LEAF {
            let parsed_type = parsed.cast::<ffi::lysp_node_leaf>().as_ref().map(|leaf| &leaf.type_);
            ((*ptr::from_ref(node).cast::<ffi::lysc_node_leaf>()).units, parsed_type)
        } else {
            let parsed_type = parsed.cast::<ffi::lysp_node_leaflist>().as_ref().map(|list| &list.type_);
            ((*ptr::from_ref(node).cast::<ffi::lysc_node_leaflist>()).units, parsed_type)
        };
        let mut names = parsed_type.map(|first| chain(first, parsed, typedefs)).unwrap_or_default();
        // A deviation replaces the type only in the compiled node.
        let compiled_name = string(compiled_type.name);
        let base = base_name(compiled_type.basetype);
        if names.last() != Some(&base) || !(compiled_name.is_empty() || names.contains(&compiled_name)) {
            names = [compiled_name, base].into_iter().filter(|name| !name.is_empty()).collect();
        }
        if compiled_type.basetype == Base::LY_TYPE_UNION {
            let members = sized_array((*ptr::from_ref(compiled_type).cast::<ffi::lysc_type_union>()).types);
            names.extend(members.iter().flat_map(|&member| [string((*member).name), base_name((*member).basetype)]));
            names.retain(|name| !name.is_empty());
        }
        let leafref_path = (compiled_type.basetype == Base::LY_TYPE_LEAFREF)
            .then(|| string(ffi::lyxp_get_expr((*ptr::from_ref(compiled_type).cast::<ffi::lysc_type_leafref>()).path)));
        TypeFacts { units: string(units), names: names.join(" "), leafref_path }
    }
}

/// Returns the names of a type, of the typedef that it derives from, and so on down to the built-in type.
///
/// # Safety
/// `first` is a parsed type, used in the parsed node `scope`.
unsafe fn chain<'a>(
    first: &'a ffi::lysp_type,
    scope: *const ffi::lysp_node,
    typedefs: &mut Typedefs<'a>,
) -> Vec<&'a str> {
    // SAFETY: a parsed type has a name and the module that it is written in.
    unsafe {
        let types = std::iter::successors(Some(first), |&derived| {
            typedef_of(derived, scope, typedefs).map(|typedef| &typedef.type_)
        });
        types.take(MAX_CHAIN).filter_map(|parsed| string(parsed.name).rsplit(':').next()).collect()
    }
}

/// Finds the typedef that the type `derived` names, or returns `None` for a built-in type.
///
/// # Safety
/// As for [`chain`].
unsafe fn typedef_of<'a>(
    derived: &ffi::lysp_type,
    scope: *const ffi::lysp_node,
    typedefs: &mut Typedefs<'a>,
) -> Option<&'a ffi::lysp_tpdf> {
    // SAFETY: these are sized arrays and links of parsed modules, which the context keeps. A submodule begins with the
    // same fields as a module.
    unsafe {
        let written_in = derived.pmod.as_ref()?;
        let (prefix, name) = string(derived.name).split_once(':').unwrap_or(("", string(derived.name)));
        let imported = sized_array(written_in.imports).iter().find(|import| string(import.prefix) == prefix);
        let module = imported.map_or(written_in.mod_, |import| import.module).as_ref()?.parsed.as_ref()?;
        let enclosing =
            std::iter::successors(scope.as_ref().filter(|_| imported.is_none()), |node| node.parent.as_ref());
        let of_module = || {
            let submodules = sized_array(module.includes).iter().filter_map(|include| include.submodule.as_ref());
            let places = submodules.map(|submodule| submodule.typedefs).rev().chain([module.typedefs]);
            places.flat_map(|all| sized_array(all)).map(|typedef| (string(typedef.name), typedef)).collect()
        };
        let mut local = enclosing.flat_map(|node| sized_array(ffi::lysp_node_typedefs(node)));
        local
            .find(|typedef| string(typedef.name) == name)
            .or_else(|| typedefs.0.entry(module).or_insert_with(of_module).get(name).copied())
    }
}

fn base_name(base: Base::Type) -> &'static str {
    match base {
        Base::LY_TYPE_INT8 => "int8",
        Base::LY_TYPE_INT16 => "int16",
        Base::LY_TYPE_INT32 => "int32",
        Base::LY_TYPE_INT64 => "int64",
        Base::LY_TYPE_UINT8 => "uint8",
        Base::LY_TYPE_UINT16 => "uint16",
        Base::LY_TYPE_UINT32 => "uint32",
        Base::LY_TYPE_UINT64 => "uint64",
        Base::LY_TYPE_DEC64 => "decimal64",
        Base::LY_TYPE_BINARY => "binary",
        Base::LY_TYPE_BITS => "bits",
        Base::LY_TYPE_BOOL => "boolean",
        Base::LY_TYPE_EMPTY => "empty",
        Base::LY_TYPE_ENUM => "enumeration",
        Base::LY_TYPE_IDENT => "identityref",
        Base::LY_TYPE_INST => "instance-identifier",
        Base::LY_TYPE_LEAFREF => "leafref",
        Base::LY_TYPE_UNION => "union",
        _ => "string",
    }
}
