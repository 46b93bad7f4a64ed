//! Wraps all calls into libyang. No pointer leaves this module.

mod arena;
mod definition;

mod listing;
mod pattern;
mod sentinel_nodes;
mod validation;
mod xpath;

use std::ffi::{CStr, CString, c_char, c_void};
use std::ptr::{self, NonNull};
use std::sync::Once;

use yang5::ffi::{self, LY_ERR};

pub(super) use self::pattern::Pattern;
pub(crate) use self::validation::Violation;
pub(crate) use self::xpath::Match;
pub(super) use self::xpath::NamedMatch;
use super::module_index::{ModuleIndex, Source};

/// A libyang context: changed through `&mut` while modules load, and only read after that.
pub(super) struct Context(NonNull<ffi::ly_ctx>);

// SAFETY: a context is tied to no thread.
unsafe impl Send for Context {}
// SAFETY: libyang lets threads share a context that is not being changed, and keeps its errors per thread.
unsafe impl Sync for Context {}

/// An error that libyang reported.
#[derive(Debug, PartialEq)]
pub(super) struct LibyangError {
    pub reason: String,
    schema_path: String,
}

impl LibyangError {
    /// Returns whether the schema path of the error has a step in the module `name`.
    pub fn names_module(&self, name: &str) -> bool {
        self.schema_path.split(['/', '\'']).any(|step| step.split_once(':').is_some_and(|(module, _)| module == name))
    }
}

impl Context {
    pub fn new() -> Result<Self, String> {
        static LOGGING: Once = Once::new();
        // SAFETY: both calls only set a global. Errors are stored for `check` rather than printed.
        LOGGING.call_once(|| unsafe {
            ffi::ly_log_options(ffi::LY_LOSTORE);
            ffi::ly_log_level(ffi::LY_LOG_LEVEL::LY_LLERR);
        });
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

    /// Parses and implements a module with the given features, or with all if `features` is `None`. Imports come from
    /// `index`.
    pub fn add_module(
        &mut self,
        index: &ModuleIndex,
        source: &Source,
        features: Option<&[String]>,
    ) -> Result<(), LibyangError> {
        let features: Vec<CString> = match features {
            Some(names) => names.iter().filter_map(|name| CString::new(name.as_str()).ok()).collect(),
            None => vec![c"*".into()],
        };
        let mut features: Vec<_> = features.iter().map(|name| name.as_ptr()).chain([ptr::null()]).collect();
        let mut input = ptr::null_mut();
        // SAFETY: the text, the null-terminated feature list and the module index outlive these calls, and the callback
        // that reads the index is removed before they end.
        let status = unsafe {
            ffi::ly_ctx_set_module_imp_clb(self.raw(), Some(supply_import), ptr::from_ref(index).cast_mut().cast());
            let mut status = ffi::ly_in_new_memory(source.text.as_ptr(), &raw mut input);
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

    pub fn compile(&mut self) -> Result<(), LibyangError> {
        // SAFETY: the context is valid and not shared.
        self.check(unsafe { ffi::ly_ctx_compile(self.raw()) })
    }

    /// Turns a status into a result, and forgets this thread's stored errors.
    fn check(&self, status: LY_ERR::Type) -> Result<(), LibyangError> {
        // SAFETY: the error list belongs to this thread and is valid until `ly_err_clean`, which comes last.
        unsafe {
            let result = match ffi::ly_err_first(self.raw()).as_ref() {
                _ if status == LY_ERR::LY_SUCCESS => Ok(()),
                None => Err(LibyangError { reason: format!("libyang error {status}"), schema_path: String::new() }),
                Some(first) => {
                    let schema_path = string(first.schema_path).to_owned();
                    let mut reason = string(first.msg).trim_end_matches('.').to_owned();
                    if first.line != 0 {
                        reason += &format!(", line {}", first.line);
                    } else if !schema_path.is_empty() {
                        reason += &format!(", at {schema_path}");
                    }
                    // The next error says which imported or included file the first one was in.
                    let next = first.next.as_ref().map_or("", |next| string(next.msg));
                    if next.starts_with("Parsing") {
                        reason += &format!(" ({})", next.trim_end_matches('.'));
                    }
                    Err(LibyangError { reason, schema_path })
                }
            };
            ffi::ly_err_clean(self.raw(), ptr::null_mut());
            result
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
    index: *mut c_void,
    format: *mut ffi::LYS_INFORMAT::Type,
    text: *mut *const c_char,
    free_text: *mut ffi::ly_module_imp_data_free_clb,
) -> LY_ERR::Type {
    let (name, revision) =
        if submodule.is_null() { (module, module_revision) } else { (submodule, submodule_revision) };
    // SAFETY: `add_module` registered a live `ModuleIndex`; libyang passes C strings or null, and valid places to write.
    unsafe {
        let revision = Some(string(revision)).filter(|revision| !revision.is_empty());
        let Some(source) = (*index.cast::<ModuleIndex>()).find(string(name), revision) else {
            return LY_ERR::LY_ENOTFOUND;
        };
        *format = ffi::LYS_INFORMAT::LYS_IN_YANG;
        *text = source.text.as_ptr();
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
    bytes.utf8_chunks().next().map_or("", |chunk| chunk.valid())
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
