//! libyang's errors, and what their text says about the cause. All matching of libyang's wording is here.

use std::ptr;

use yang5::ffi::{self, LY_ERR};

use super::{Context, string};
use crate::schema::header::Step;

/// An error that libyang reported.
#[derive(Debug, Default, PartialEq)]
pub(in crate::schema) struct LibyangError {
    message: String,
    schema_path: String,
    /// The line of a syntax error, or 0.
    pub line: usize,
    /// The module or submodule that libyang was parsing.
    pub file: Option<String>,
}

impl LibyangError {
    pub fn message(&self) -> &str {
        self.message.trim_end_matches('.')
    }

    /// Returns the message with its place.
    pub fn reason(&self) -> String {
        let place = match self.line {
            0 if self.schema_path.is_empty() => String::new(),
            0 => format!(", at {}", self.schema_path),
            line => {
                format!(", line {line}{}", self.file.as_ref().map(|file| format!(" of {file}")).unwrap_or_default())
            }
        };
        format!("{}{place}", self.message())
    }

    /// Returns the target, as it is written, of the top-level statement that the error is in, and whether that is an
    /// augment rather than a deviation.
    pub fn amendment(&self) -> Option<(bool, &str)> {
        let target = |start| {
            Some(self.schema_path.split_once(start)?.1.split_once("'}")?.0).filter(|path| path.starts_with('/'))
        };
        target("{augment='").map(|path| (true, path)).or_else(|| Some((false, target("{deviation='")?)))
    }

    /// Returns whether the error says that an XPath gives no node set.
    pub fn is_about_result_type(&self) -> bool {
        self.message().ends_with("is not a node set")
    }

    pub fn is_about_pattern(&self) -> bool {
        self.message.contains("Regular expression")
    }

    /// Returns whether the error is about a leaf's leafref or its default, which libyang resolves last.
    pub fn is_about_value(&self) -> bool {
        ["leafref", "in path", "Invalid default", "No module connected with the prefix"]
            .iter()
            .any(|words| self.message.contains(words))
    }

    /// Returns the name in a leafref's path for which libyang has found no node.
    pub fn missing_step(&self) -> Option<&str> {
        self.message().strip_prefix("Not found node \"")?.strip_suffix("\" in path")
    }

    /// Returns whether the error says that a node is configuration where it may not be.
    pub fn is_about_config(&self) -> bool {
        ["configuration data", "Configuration node cannot"].iter().any(|words| self.message.contains(words))
    }

    /// Returns whether the error says that the target of a top-level statement does not exist.
    pub fn is_about_target(&self) -> bool {
        self.message.contains("target node") && self.message.contains("from module")
    }

    /// Returns whether the error only follows from an earlier one.
    pub fn is_consequence(&self) -> bool {
        self.message.starts_with("Compilation of a deviated")
    }

    /// Returns the module that an import asks for in one revision, while another is implemented.
    pub fn module_in_two_revisions(&self) -> Option<&str> {
        self.message.split_once("\" is already implemented in revision")?.0.split(['"', '@']).nth(1)
    }

    /// Returns the grouping and the target of the `augment` within a `uses` that the error is in.
    pub fn inner_augment(&self) -> Option<(&str, &str)> {
        if let Some((target, rest)) = self.message.split_once("\" in grouping \"") {
            return Some((rest.split('"').next()?, target.strip_prefix("Augment target node \"")?));
        }
        let (before, after) = self.schema_path.rsplit_once("{augment='")?;
        let target = after.split_once("'}")?.0;
        Some((before.rsplit_once("{uses='")?.1.split_once("'}")?.0, target)).filter(|_| !target.starts_with('/'))
    }

    /// Returns the steps of the error's path, without the parts in braces that stand for `uses` and the like.
    fn steps(&self) -> Vec<(&str, &str)> {
        let (mut steps, mut module, mut rest) = (Vec::new(), "", &*self.schema_path);
        while let Some(after) = rest.strip_prefix('/') {
            let plain = after.find(['/', '{']).unwrap_or(after.len());
            let name;
            (module, name) = after[..plain].split_once(':').unwrap_or((module, &after[..plain]));
            steps.push((module, name));
            rest = &after[plain..];
            if rest.starts_with('{') {
                rest = rest.split_once('}').map_or("", |(_, after)| after);
            }
        }
        steps
    }

    /// Returns the first node or grouping that the path names within its augment.
    pub fn first_name_in_amendment(&self) -> Option<&str> {
        let step = self.schema_path.split_once("'}/")?.1.split('/').next()?;
        step.strip_prefix("{uses='").map_or_else(|| step.rsplit(':').next(), |grouping| grouping.strip_suffix("'}"))
    }

    /// Returns the schema path of the node that the error is about: from the target of its [`Self::amendment`], or else
    /// from the top. It is empty if there is none.
    pub fn path(&self) -> Vec<Step> {
        let steps = self.steps().into_iter().filter(|(_, name)| !name.is_empty());
        steps.map(|(module, name)| Step { module: module.into(), name: name.into() }).collect()
    }

    pub fn path_text(&self) -> &str {
        &self.schema_path
    }

    /// Returns the modules that the error names, the likeliest cause last.
    pub fn modules(&self) -> Vec<&str> {
        let of_message = self.message.split_once("from module \"").and_then(|(_, rest)| rest.split('"').next());
        self.steps().into_iter().map(|(module, _)| module).chain(of_message).collect()
    }
}

impl Context {
    /// Turns a status into a result with the first error, and forgets this thread's stored errors.
    pub(super) fn check(&self, status: LY_ERR::Type) -> Result<(), LibyangError> {
        self.check_all(status).map_err(|errors| {
            // A later error says which imported or included file the first one was in.
            let parsed = |error: &LibyangError| Some(error.message.strip_prefix("Parsing ")?.split('"').nth(1)?.into());
            let file = errors.iter().find_map(parsed);
            LibyangError { file, ..errors.into_iter().next().unwrap_or_default() }
        })
    }

    /// Turns a status into a result with one or more errors, and forgets this thread's stored errors.
    pub(super) fn check_all(&self, status: LY_ERR::Type) -> Result<(), Vec<LibyangError>> {
        // SAFETY: the error list belongs to this thread and is valid until `ly_err_clean`, which comes last.
        let mut errors: Vec<_> = unsafe {
            let stored = std::iter::successors(ffi::ly_err_first(self.raw()).as_ref(), |error| error.next.as_ref());
            let errors = stored.map(|error| LibyangError {
                message: string(error.msg).into(),
                schema_path: string(error.schema_path).into(),
                line: error.line as usize,
                file: None,
            });
            let errors = errors.collect();
            ffi::ly_err_clean(self.raw(), ptr::null_mut());
            errors
        };
        if errors.is_empty() && status != LY_ERR::LY_SUCCESS {
            errors.push(LibyangError { message: format!("libyang error {status}"), ..LibyangError::default() });
        }
        if status == LY_ERR::LY_SUCCESS { Ok(()) } else { Err(errors) }
    }
}
