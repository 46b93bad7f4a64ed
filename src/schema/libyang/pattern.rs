//! YANG `pattern` statements, matched by libyang since they are XML Schema regular expressions.

use std::ffi::{CStr, CString, c_void};
use std::ptr;
use std::sync::OnceLock;

use yang5::ffi::{self, LY_ERR};

/// A `pattern` statement. It is compiled on first use, since few patterns ever have to decide between the members of a
/// union.
#[derive(Debug)]
pub(in crate::schema) struct Pattern {
    expression: CString,
    is_inverted: bool,
    compiled: OnceLock<Compiled>,
}

/// A compiled PCRE2 pattern, or null. It is freed on drop.
#[derive(Debug)]
struct Compiled(*mut c_void);

// SAFETY: a compiled PCRE2 pattern is tied to no thread.
unsafe impl Send for Compiled {}
// SAFETY: matching only reads it.
unsafe impl Sync for Compiled {}

impl Pattern {
    pub fn new(expression: &CStr, is_inverted: bool) -> Self {
        Self { expression: expression.into(), is_inverted, compiled: OnceLock::new() }
    }

    /// Returns whether libyang can compile the pattern.
    pub fn is_usable(&self) -> bool {
        !self.code().is_null()
    }

    /// Returns the compiled pattern, or null if it does not compile.
    fn code(&self) -> *mut c_void {
        let compile = || {
            super::store_errors();
            let mut code = ptr::null_mut();
            // SAFETY: the expression is a C string; the context is optional; `code` stays null on failure.
            unsafe { ffi::ly_pattern_compile(ptr::null(), self.expression.as_ptr(), &raw mut code) };
            Compiled(code)
        };
        self.compiled.get_or_init(compile).0
    }

    pub fn accepts(&self, text: &str) -> bool {
        let Ok(text) = CString::new(text) else { return false };
        let mut code = self.code();
        // SAFETY: `code` is a live compiled pattern, and a length of 0 means that `text` is a C string.
        let matches = !code.is_null()
            && unsafe { ffi::ly_pattern_match(ptr::null(), ptr::null(), text.as_ptr(), 0, &raw mut code) }
                == LY_ERR::LY_SUCCESS;
        matches != self.is_inverted
    }
}

impl Drop for Compiled {
    fn drop(&mut self) {
        // SAFETY: the pattern is ours alone, and null is allowed.
        unsafe { ffi::ly_pattern_free(self.0) }
    }
}
