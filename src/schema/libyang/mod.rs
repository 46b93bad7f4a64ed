//! Wraps all calls into libyang. No pointer leaves this module.

mod arena;
mod definition;
mod deviations;
mod error;
mod listing;
mod pattern;
mod sentinel_nodes;
mod validation;
mod xpath;

use std::ffi::{CStr, CString, c_char, c_void};
use std::ptr::{self, NonNull};
use std::sync::Once;

use foldhash::HashMap;
use yang5::ffi::{self, LY_ERR};

pub(super) use self::arena::ArenaBuilder;
pub(super) use self::deviations::{Deviations, NodeChange};
pub(super) use self::error::LibyangError;
pub(super) use self::pattern::Pattern;
pub(crate) use self::validation::Violation;
pub(crate) use self::xpath::Match;
pub(super) use self::xpath::NamedMatch;

/// The texts that libyang may ask for, by name. Of the revisions of one name, the one to implement is first.
#[derive(Default)]
pub(super) struct Imports(HashMap<String, Vec<(String, CString)>>);

impl Imports {
    pub fn insert(&mut self, name: &str, revision: &str, is_other_revision: bool, text: CString) {
        let revisions = self.0.entry(name.into()).or_default();
        revisions.insert(if is_other_revision { revisions.len() } else { 0 }, (revision.into(), text));
    }

    fn find(&self, name: &str, revision: &str) -> Option<&CStr> {
        self.0.get(name)?.iter().find(|(own, _)| revision.is_empty() || own == revision).map(|(_, text)| &**text)
    }
}

/// Has libyang store its errors for `check`, and not print them.
fn store_errors() {
    static LOGGING: Once = Once::new();
    // SAFETY: both calls only set a global.
    LOGGING.call_once(|| unsafe {
        ffi::ly_log_options(ffi::LY_LOSTORE);
        ffi::ly_log_level(ffi::LY_LOG_LEVEL::LY_LLERR);
    });
}

/// A libyang context: changed through `&mut` while modules load, and only read after that.
pub(super) struct Context(NonNull<ffi::ly_ctx>);

// SAFETY: a context is tied to no thread.
unsafe impl Send for Context {}
// SAFETY: libyang lets threads share a context that is not being changed, and keeps its errors per thread.
unsafe impl Sync for Context {}

impl Context {
    pub fn new() -> Result<Self, String> {
        store_errors();
        // Without type plugins libyang keeps values as we hold them, and does not rewrite dates or addresses.
        let options = ffi::LY_CTX_EXPLICIT_COMPILE
            | ffi::LY_CTX_DISABLE_SEARCHDIRS
            | ffi::LY_CTX_NO_YANGLIBRARY
            | ffi::LY_CTX_SET_PRIV_PARSED
            | ffi::LY_CTX_ENABLE_IMP_FEATURES
            | ffi::LY_CTX_COMPILE_OBSOLETE
            | ffi::LY_CTX_BUILTIN_PLUGINS_ONLY
            | ffi::LY_CTX_STATIC_PLUGINS_ONLY;
        let mut raw = ptr::null_mut();
        // SAFETY: `raw` is a valid place for the result, and stays null on failure.
        unsafe { ffi::ly_ctx_new(ptr::null(), options, &raw mut raw) };
        NonNull::new(raw).map(Self).ok_or_else(|| "cannot create a context".into())
    }

    fn raw(&self) -> *mut ffi::ly_ctx {
        self.0.as_ptr()
    }

    fn modules(&self) -> impl Iterator<Item = &ffi::lys_module> {
        let mut position = 0;
        // SAFETY: the context is valid; the iterator gives a module or null.
        std::iter::from_fn(move || unsafe { ffi::ly_ctx_get_module_iter(self.raw(), &raw mut position).as_ref() })
    }

    pub fn has_module(&self, name: &str) -> bool {
        // SAFETY: a module's name is a C string.
        self.modules().any(|module| unsafe { string(module.name) } == name)
    }

    /// Returns whether libyang has the module `name` built in and implemented, in another revision than `revision`.
    pub fn insists_on_other_revision(&self, name: &str, revision: &str) -> bool {
        // SAFETY: the context is valid, and a module's name and revision are C strings or null.
        unsafe {
            let mut built_in = self.modules().take(ffi::ly_ctx_internal_modules_count(self.raw()) as usize);
            built_in.any(|module| {
                module.implemented != 0 && string(module.name) == name && string(module.revision) != revision
            })
        }
    }

    fn implemented(&self, name: &str) -> Option<&ffi::lys_module> {
        let name = CString::new(name).ok()?;
        // SAFETY: the context and the string are valid; the call gives a module or null.
        unsafe { ffi::ly_ctx_get_module_implemented(self.raw(), name.as_ptr()).as_ref() }
    }

    /// Parses and implements the module `name` of `imports` with the given features, or with all if `features` is `None`.
    pub fn add_module(
        &mut self,
        imports: &Imports,
        name: &str,
        features: Option<&[String]>,
    ) -> Result<(), LibyangError> {
        let text = imports.find(name, "").unwrap_or_default();
        let features: Vec<CString> = match features {
            Some(names) => names.iter().filter_map(|name| CString::new(name.as_str()).ok()).collect(),
            None => vec![c"*".into()],
        };
        let mut features: Vec<_> = features.iter().map(|name| name.as_ptr()).chain([ptr::null()]).collect();
        let mut input = ptr::null_mut();
        // SAFETY: the text, the null-terminated feature list and the imports outlive these calls, and the callback
        // that reads the imports is removed before they end.
        let status = unsafe {
            ffi::ly_ctx_set_module_imp_clb(self.raw(), Some(supply_import), ptr::from_ref(imports).cast_mut().cast());
            let mut status = ffi::ly_in_new_memory(text.as_ptr(), &raw mut input);
            if status == LY_ERR::LY_SUCCESS {
                let format = ffi::LYS_INFORMAT::LYS_IN_YANG;
                status = ffi::lys_parse(self.raw(), input, format, features.as_mut_ptr(), ptr::null_mut());
                ffi::ly_in_free(input, 0);
            }
            ffi::ly_ctx_set_module_imp_clb(self.raw(), None, ptr::null_mut());
            status
        };
        self.check(status)
    }

    /// Compiles the modules. One failure may have several errors, such as each augment of a module that has no target.
    pub fn compile(&mut self) -> Result<(), Vec<LibyangError>> {
        self.skip_unused_groupings();
        // SAFETY: the context is valid and not shared.
        self.check_all(unsafe { ffi::ly_ctx_compile(self.raw()) })
    }

    /// Marks the top-level groupings as used. libyang compiles the others only to find fault with them.
    fn skip_unused_groupings(&mut self) {
        // SAFETY: these are links and sized arrays of parsed modules, which nothing else refers to meanwhile.
        unsafe {
            for parsed in self.modules().filter_map(|module| module.parsed.as_ref()) {
                let submodules = sized_array(parsed.includes).iter().filter_map(|include| include.submodule.as_ref());
                for mut grouping in submodules.map(|submodule| submodule.groupings).chain([parsed.groupings]) {
                    while let Some(node) = grouping.cast::<ffi::lysp_node>().as_mut() {
                        node.flags |= ffi::LYS_USED_GRP as u16;
                        grouping = node.next.cast();
                    }
                }
            }
        }
    }
}

impl Drop for Context {
    fn drop(&mut self) {
        // SAFETY: data trees are freed within the calls that make them, so nothing refers to the context any more.
        unsafe { ffi::ly_ctx_destroy(self.raw()) }
    }
}

/// Hands libyang the text of an imported module or an included submodule.
unsafe extern "C" fn supply_import(
    module: *const c_char,
    module_revision: *const c_char,
    submodule: *const c_char,
    submodule_revision: *const c_char,
    imports: *mut c_void,
    format: *mut ffi::LYS_INFORMAT::Type,
    text: *mut *const c_char,
    free_text: *mut ffi::ly_module_imp_data_free_clb,
) -> LY_ERR::Type {
    let (name, revision) =
        if submodule.is_null() { (module, module_revision) } else { (submodule, submodule_revision) };
    // SAFETY: `add_module` registered live `Imports`; libyang passes C strings or null, and valid places to write.
    unsafe {
        let Some(found) = (*imports.cast::<Imports>()).find(string(name), string(revision)) else {
            return LY_ERR::LY_ENOTFOUND;
        };
        *format = ffi::LYS_INFORMAT::LYS_IN_YANG;
        *text = found.as_ptr();
        *free_text = None;
    }
    LY_ERR::LY_SUCCESS
}

/// Converts a C string to text. The text is empty for null, and ends where the string stops being UTF-8.
///
/// # Safety
/// `raw` is null or a C string that lives for `'a`.
unsafe fn string<'a>(raw: *const c_char) -> &'a str {
    if raw.is_null() {
        return "";
    }
    // SAFETY: the caller's promise.
    let bytes = unsafe { CStr::from_ptr(raw) }.to_bytes();
    str::from_utf8(bytes).unwrap_or_else(|_| bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid()))
}

/// Converts a libyang "sized array", which keeps its length in the eight bytes before its first item, to a slice.
///
/// # Safety
/// `raw` is null or such an array that lives for `'a`.
unsafe fn sized_array<'a, T>(raw: *const T) -> &'a [T] {
    if raw.is_null() {
        return &[];
    }
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(raw, raw.cast::<u64>().sub(1).read() as usize) }
}
