//! What a module's text says about the module itself: enough to choose and group modules without compiling them.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::syntax::{Outline, Statement};

/// The header of a module or a submodule.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Header {
    pub name: String,
    /// The module that a submodule belongs to, or `None` for a module.
    pub belongs_to: Option<String>,
    /// The newest revision, or empty.
    pub revision: String,
    /// The argument of `openconfig-version`, which gNMI lists in place of a revision. It is empty if there is none.
    pub semantic_version: String,
    pub namespace: String,
    /// The prefix by which the text names its own module.
    pub prefix: String,
    pub is_yang_1_1: bool,
    /// The imports and the includes.
    pub dependencies: Vec<Dependency>,
    pub features: Vec<String>,
    /// The modules that the targets of its augments name.
    pub augmented: Vec<String>,
    /// The modules whose trees it deviates.
    pub deviated: Vec<String>,
    /// Whether it has top-level data nodes.
    pub has_data: bool,
    /// Whether it has a deviation that replaces a type.
    pub replaces_types: bool,
    pub has_identities: bool,
    /// Whether it has OpenConfig's `regexp-posix` statement.
    pub has_posix_patterns: bool,
}

/// An `import` or an `include`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Dependency {
    pub name: String,
    /// The prefix of an import, or `None` for an include.
    pub prefix: Option<String>,
    /// The `revision-date`, if there is one.
    pub revision: Option<String>,
}

impl Header {
    pub fn read(text: &str) -> Result<Self, String> {
        let is_wanted = |each: &Statement<'_>| {
            each.depth <= 3 && matches!(each.parent, "import" | "include" | "belongs-to" | "deviate")
        };
        let outline = Outline::new(text, is_wanted)?;
        let first = outline.statements.first().filter(|first| ["module", "submodule"].contains(&first.keyword));
        let first = first.ok_or("the file does not start with \"module\" or \"submodule\"")?;
        let top = |keyword| outline.named(keyword).filter(|statement| statement.depth == 1);
        let values = |keyword| top(keyword).map(|statement| outline.value(statement));
        let extension = |suffix| outline.top_level().find(|statement| statement.keyword.ends_with(suffix));
        let dependency = |statement| Dependency {
            name: outline.value(statement),
            prefix: outline.value_within(statement, "prefix"),
            revision: outline.value_within(statement, "revision-date"),
        };
        let prefix_in_submodule = || outline.value_within(top("belongs-to").next()?, "prefix");
        let mut header = Self {
            name: outline.value(first),
            belongs_to: (first.keyword == "submodule").then(|| values("belongs-to").next().unwrap_or_default()),
            revision: values("revision").max().unwrap_or_default(),
            semantic_version: extension(":openconfig-version").map(|each| outline.value(each)).unwrap_or_default(),
            namespace: values("namespace").next().unwrap_or_default(),
            prefix: values("prefix").next().or_else(prefix_in_submodule).unwrap_or_default(),
            is_yang_1_1: values("yang-version").any(|version| version == "1.1"),
            dependencies: (outline.top_level())
                .filter(|statement| matches!(statement.keyword, "import" | "include"))
                .map(dependency)
                .collect(),
            features: values("feature").collect(),
            augmented: Vec::new(),
            deviated: Vec::new(),
            has_data: outline.top_level().any(|statement| Self::is_data_keyword(statement.keyword)),
            replaces_types: outline.named("type").any(|statement| statement.parent == "deviate"),
            has_identities: top("identity").next().is_some(),
            has_posix_patterns: extension(":regexp-posix").is_some(),
        };
        [header.augmented, header.deviated] = ["augment", "deviation"].map(|keyword| {
            // A deviation counts for the module at the top of its target, as a YANG library lists it.
            let steps = if keyword == "augment" { usize::MAX } else { 1 };
            let targets = values(keyword).filter_map(|path| header.resolve(&path).ok());
            let modules = targets.flat_map(|target| target.into_iter().take(steps)).map(|step| step.module);
            modules.collect::<BTreeSet<_>>().into_iter().collect()
        });
        Ok(header)
    }

    /// Returns whether a top-level statement with this keyword puts nodes into the module's own tree.
    pub fn is_data_keyword(keyword: &str) -> bool {
        matches!(keyword, "container" | "list" | "leaf" | "leaf-list" | "choice" | "anydata" | "anyxml" | "uses")
    }

    /// Returns the name of the module, or for a submodule that of the module which it belongs to.
    pub fn module(&self) -> &str {
        self.belongs_to.as_deref().unwrap_or(&self.name)
    }

    /// Resolves the prefixes in the target of an augment or a deviation.
    pub fn resolve(&self, path: &str) -> Result<Vec<Step>, String> {
        let step = |text: &str| {
            let (prefix, name) = text.trim().split_once(':').unwrap_or((&self.prefix, text.trim()));
            let imported = self.dependencies.iter().find(|import| import.prefix.as_deref() == Some(prefix));
            let module =
                imported.map(|import| &*import.name).or_else(|| (prefix == self.prefix).then(|| self.module()));
            let module = module.ok_or_else(|| format!("no import has the prefix \"{prefix}\""))?;
            Ok(Step { module: module.into(), name: name.into() })
        };
        path.trim().strip_prefix('/').ok_or("the target does not start with \"/\"")?.split('/').map(step).collect()
    }
}

/// One step of a schema path. Unlike a path of data, a schema path names choices and cases.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Step {
    pub module: String,
    pub name: String,
}
