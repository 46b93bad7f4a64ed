//! Has libyang validate configuration against the constraints of its modules.

use std::ffi::CString;
use std::ptr;

use yang5::ffi;

use super::{Context, string};

/// A constraint that configuration does not meet.
#[derive(Debug)]
pub(crate) struct Violation {
    pub message: String,
    /// The path of the offending node in the form of RFC 7951. It may be empty.
    pub path: String,
    /// The `error-app-tag` (RFC 7950 section 15), or empty.
    pub app_tag: String,
}

impl Context {
    /// Validates configuration, given as RFC 7951 text, and returns the first violation.
    pub fn validate(&self, json: Vec<u8>) -> Result<(), Violation> {
        let json = CString::new(json).unwrap_or_default();
        let parsing = ffi::LYD_PARSE_NO_STATE | ffi::LYD_PARSE_STRICT;
        let validation = ffi::LYD_VALIDATE_NO_STATE | ffi::LYD_VALIDATE_PRESENT;
        // SAFETY: the context and the string are valid. The tree is freed at once, and null is allowed. The error
        // belongs to this thread, and is copied before `check` forgets it.
        let (status, violation) = unsafe {
            let mut tree = ptr::null_mut();
            let status = ffi::lyd_parse_data_mem(
                self.raw(),
                json.as_ptr(),
                ffi::LYD_FORMAT::LYD_JSON,
                parsing,
                validation,
                &raw mut tree,
            );
            ffi::lyd_free_all(tree);
            let texts = ffi::ly_err_first(self.raw())
                .as_ref()
                .map(|error| [error.msg, error.data_path, error.apptag].map(|text| string(text).to_owned()));
            let [message, path, app_tag] = texts.unwrap_or_default();
            (status, Violation { message, path, app_tag })
        };
        self.check(status).map_err(|_| violation)
    }
}
