//! The globs with which requests and access rules name devices.

use globset::{Glob, GlobSet};

use super::text::quoted;

const MAX_GLOBS: usize = 1024;
const MAX_GLOB_BYTES: usize = 256;

pub(crate) fn glob_set(globs: &[String]) -> Result<GlobSet, String> {
    if globs.len() > MAX_GLOBS || globs.iter().any(|glob| glob.len() > MAX_GLOB_BYTES) {
        return Err(format!("at most {MAX_GLOBS} device globs of {MAX_GLOB_BYTES} bytes each are allowed"));
    }
    let parse =
        |text: &String| Glob::new(text).map_err(|error| format!("{} is not a glob: {}", quoted(text), error.kind()));
    GlobSet::new(globs.iter().map(parse).collect::<Result<Vec<_>, _>>()?).map_err(|error| error.to_string())
}
