//! The modules that a device says it has, and the reading of a saved NETCONF hello, YANG library or gNMI Capabilities
//! reply.

use std::path::Path;

use serde::{Deserialize, Serialize};

use crate::base::limits::Limits;
use crate::base::text;
use crate::document::xpath::is_identifier;
use crate::document::{self, Element};

/// The modules that a device implements.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct ModuleList {
    /// The modules and submodules, sorted by name.
    modules: Vec<ListedModule>,
    /// Whether the list is the hello of a device with a YANG library. Such a hello may leave out the modules of YANG 1.1
    /// (RFC 7950 section 5.6.4).
    pub(super) may_lack_yang_1_1: bool,
    /// The name of the file that the list was saved as, without its extension. It may name the platform.
    pub(super) label: String,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) struct ListedModule {
    pub name: String,
    /// A revision date or a semantic version, or empty.
    pub revision: String,
    pub is_implemented: bool,
    /// The enabled features, or `None` if the list does not say.
    pub features: Option<Vec<String>>,
    /// The modules that deviate this one.
    pub deviations: Vec<String>,
}

impl ListedModule {
    /// Reads a capability of a hello. Returns `None` if it announces no module.
    pub fn from_capability(uri: &str) -> Option<Self> {
        let parameters = uri.trim().split_once('?')?.1.replace("&amp;", "&");
        let parameter = |name: &str| parameters.split('&').find_map(|pair| pair.strip_prefix(name)?.strip_prefix('='));
        let names = |name| {
            let all = parameter(name).unwrap_or_default().split(',').map(str::trim);
            all.filter(|name| !name.is_empty()).map(Into::into).collect()
        };
        Some(Self {
            name: parameter("module")?.into(),
            revision: parameter("revision").unwrap_or_default().into(),
            is_implemented: true,
            features: Some(names("features")),
            deviations: names("deviations"),
        })
    }

    /// Reads a model of gNMI's Capabilities. Some routers write a module's namespace before its name, and some its
    /// revision after it. Others write the whole capability of their hello.
    pub fn from_gnmi_model(name: &str, version: &str) -> Self {
        Self::from_capability(name).unwrap_or_else(|| {
            let name = name.trim().rsplit([':', '/']).next().unwrap_or_default();
            let (name, revision) = name.split_once('@').unwrap_or((name, version.trim()));
            Self { name: name.into(), revision: revision.into(), is_implemented: true, ..Self::default() }
        })
    }

    /// Reads an entry of a YANG library (RFC 8525 or RFC 7895). Returns its module and its submodules.
    pub fn from_library_entry(entry: &Element) -> impl Iterator<Item = Self> {
        let named = |entry: &Element| {
            let [name, revision] = ["name", "revision"].map(|leaf| entry.leaf(leaf).unwrap_or_default().to_owned());
            Self { name, revision, ..Self::default() }
        };
        let names = |list| {
            let all = entry.children_named(list).filter_map(|item| item.leaf("name").or_else(|| item.text()));
            all.map(|name| name.trim().to_owned()).collect()
        };
        let is_implemented = &*entry.name == "module" && entry.leaf("conformance-type") != Some("import");
        let features = is_implemented.then(|| names("feature"));
        let module = Self { is_implemented, features, deviations: names("deviation"), ..named(entry) };
        std::iter::once(module).chain(entry.children_named("submodule").map(named))
    }
}

impl ModuleList {
    /// The most modules that a device may list. The largest releases have about 2,000.
    pub const MAX_MODULES: usize = 10_000;

    /// Makes a list. Of several entries for one module the first implemented one stays.
    pub fn new(modules: impl IntoIterator<Item = ListedModule>) -> Result<Self, String> {
        let mut modules: Vec<_> = modules.into_iter().filter(|module| is_identifier(&module.name)).collect();
        modules.sort_by(|a, b| (&a.name, !a.is_implemented).cmp(&(&b.name, !b.is_implemented)));
        modules.dedup_by(|later, first| {
            // A YANG library lists a module once for each module set that has it.
            if (&later.name, &later.revision) == (&first.name, &first.revision) && later.is_implemented {
                first.deviations.append(&mut later.deviations);
                if let Some((all, more)) = first.features.as_mut().zip(later.features.as_mut()) {
                    all.append(more);
                }
            }
            later.name == first.name
        });
        if modules.len() > Self::MAX_MODULES {
            return Err(format!("the device lists more than the limit of {} modules", Self::MAX_MODULES));
        }
        // Devices give these in any order, and equal lists must compare as equal.
        for module in &mut modules {
            for names in module.features.iter_mut().chain([&mut module.deviations]) {
                names.sort();
                names.dedup();
            }
        }
        Ok(Self { modules, ..Self::default() })
    }

    pub fn read(path: &Path, limits: &Limits) -> Result<Self, String> {
        let text = text::read_input(path, limits).map_err(|error| error.to_string());
        let list = text.and_then(|decoded| Self::parse(&decoded.text, limits));
        let list = list.map_err(|reason| format!("{}: {reason}", path.display()))?;
        Ok(Self { label: path.file_stem().unwrap_or_default().to_string_lossy().into_owned(), ..list })
    }

    /// Parses a saved hello, YANG library or gNMI Capabilities reply, in XML, in JSON or as gnmic prints it.
    pub fn parse(text: &str, limits: &Limits) -> Result<Self, String> {
        let mut found = Found::default();
        if text.trim_start().starts_with(['<', '{']) {
            // A hello that was copied from an SSH session ends with its delimiter.
            let message = text.split("]]>]]>").next().unwrap_or_default();
            found.search(&document::parse(message, limits).map_err(|error| error.to_string())?, "");
        } else {
            found.search_lines(text);
        }
        let may_lack_yang_1_1 = found.has_library_capability && found.of_library.is_empty();
        let list = Self::new(found.of_library.into_iter().chain(found.others))?;
        if list.modules.is_empty() {
            return Err("it lists no module; give a NETCONF hello, a YANG library or a gNMI Capabilities reply".into());
        }
        Ok(Self { may_lack_yang_1_1, ..list })
    }

    pub fn modules(&self) -> &[ListedModule] {
        &self.modules
    }

    pub fn module(&self, name: &str) -> Option<&ListedModule> {
        self.modules.binary_search_by(|module| (*module.name).cmp(name)).ok().map(|position| &self.modules[position])
    }

    /// Returns the names of the implemented modules and of their deviations, some more than once.
    pub fn implemented(&self) -> impl Iterator<Item = &String> {
        let implemented = self.modules.iter().filter(|module| module.is_implemented);
        implemented.flat_map(|module| module.deviations.iter().chain([&module.name]))
    }
}

/// The modules that a saved reply names, wherever in it they stand.
#[derive(Default)]
struct Found {
    of_library: Vec<ListedModule>,
    others: Vec<ListedModule>,
    has_library_capability: bool,
}

impl Found {
    /// Searches `elements`, whose parent has the name `parent`. The parsers bound the depth.
    fn search(&mut self, elements: &[Element], parent: &str) {
        for element in elements {
            let name = element.name.to_lowercase().replace(['-', '_'], "");
            match (parent, &*name) {
                ("modulesstate" | "moduleset", "module" | "importonlymodule") => {
                    self.of_library.extend(ListedModule::from_library_entry(element))
                }
                (_, "capability") => self.add_capability(element.text().unwrap_or_default()),
                (_, "supportedmodels") => {
                    let [name, version] = ["name", "version"].map(|leaf| element.leaf(leaf).unwrap_or_default());
                    self.others.push(ListedModule::from_gnmi_model(name, version));
                }
                _ => self.search(element.children(), &name),
            }
        }
    }

    fn add_capability(&mut self, uri: &str) {
        self.has_library_capability |= uri.contains(":capability:yang-library:");
        self.others.extend(ListedModule::from_capability(uri));
    }

    /// Searches gnmic's plain output, protobuf's text format, or a capability on each line.
    fn search_lines(&mut self, text: &str) {
        let mut is_among_models = false;
        for line in text.split(['\n', '\r']).map(str::trim).filter(|line| !line.is_empty()) {
            // gnmic puts the address of the device before each line if it has asked several.
            let line =
                line.strip_prefix('[').and_then(|rest| rest.split_once("] ")).map_or(line, |(_, rest)| rest.trim());
            match line.strip_prefix("- ") {
                Some(model) if is_among_models => {
                    let (name, rest) = model.split_once(',').unwrap_or((model, ""));
                    self.others.push(ListedModule::from_gnmi_model(name, rest.rsplit(',').next().unwrap_or_default()));
                }
                Some(_) => {}
                None => {
                    is_among_models = line == "supported models:";
                    self.add_capability(line);
                }
            }
        }
        for model in text.split("supported_models").skip(1) {
            let field = |name| model.split_once(name)?.1.split('"').nth(1);
            let version = field("version:")
                .filter(|_| model.split(['}', '>']).next().is_some_and(|own| own.contains("version:")));
            self.others
                .extend(field("name:").map(|name| ListedModule::from_gnmi_model(name, version.unwrap_or_default())));
        }
    }
}
