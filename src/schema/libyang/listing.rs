//! Reads what a YANG library says about each module of a context.

use std::ptr;
use std::sync::Arc;

use yang5::ffi;

use super::{Context, sized_array, string};
use crate::schema::Listing;
use crate::schema::module_index::ModuleIndex;

impl Context {
    /// Lists the loaded modules of `index`, and the modules built into libyang that they import.
    pub fn read_listings(&self, index: &ModuleIndex) -> Vec<Listing> {
        let needed = index.all_dependencies();
        let listings = self.modules().filter_map(|module| {
            // SAFETY: these are C strings, sized arrays and links of a parsed module, which the context keeps.
            unsafe {
                let name = string(module.name);
                let revision = string(module.revision);
                let parsed = module.parsed.as_ref()?;
                let text = match index.find(name, Some(revision)) {
                    Some(source) => source.published_text(),
                    None if needed.contains(name) => printed(module)?,
                    None => return None,
                };
                let submodules = sized_array(parsed.includes).iter().filter_map(|include| {
                    let revision = sized_array(include.submodule.as_ref()?.revs)
                        .iter()
                        .map(|each| string(each.date.as_ptr()))
                        .max();
                    let source = index.find(string(include.name), revision)?;
                    Some(Listing::new(
                        &source.header.name,
                        &source.header.revision,
                        string(module.ns),
                        source.published_text(),
                    ))
                });
                Some(Listing {
                    is_implemented: module.implemented != 0 && index.find(name, None).is_some(),
                    is_yang_1_1: u32::from(parsed.version) == ffi::LYS_VERSION::LYS_VERSION_1_1,
                    features: enabled_features(parsed),
                    deviations: sized_array(module.deviated_by)
                        .iter()
                        .map(|&other| string((*other).name).into())
                        .collect(),
                    submodules: submodules.collect(),
                    ..Listing::new(name, revision, string(module.ns), text)
                })
            }
        });
        listings.collect()
    }
}

fn enabled_features(parsed: &ffi::lysp_module) -> Vec<String> {
    let mut last = ptr::null();
    let mut position = 0;
    // SAFETY: the iterator takes what it last gave, and gives a feature with a name, or null.
    let all = std::iter::from_fn(|| unsafe {
        last = ffi::lysp_feature_next(last, parsed, &raw mut position);
        last.as_ref().map(|feature| (string(feature.name), u32::from(feature.flags) & ffi::LYS_FENABLED != 0))
    });
    all.filter(|(_, is_enabled)| *is_enabled).map(|(name, _)| name.into()).collect()
}

/// Has libyang print a module as YANG text.
fn printed(module: &ffi::lys_module) -> Option<Arc<str>> {
    let mut raw = ptr::null_mut();
    // SAFETY: the call leaves null or a C string from malloc, which is copied and then freed.
    unsafe {
        ffi::lys_print_mem(&raw mut raw, module, ffi::LYS_OUTFORMAT::LYS_OUT_YANG, 0);
        let text = (!raw.is_null()).then(|| string(raw).into());
        libc::free(raw.cast());
        text
    }
}
