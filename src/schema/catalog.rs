//! Finds the YANG files of a module set and reads what each one says it is. File names are not trusted.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CString;
use std::io;
use std::path::{Path, PathBuf};

use super::builtin;
use super::load::{LoadError, Skipped};
use crate::text;

/// The largest vendor modules are about 10 MiB.
const MAX_MODULE_BYTES: u64 = 64 << 20;

/// Which modules a schema is made of. Equal sets give equal schemas.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(crate) struct ModuleSet {
    /// Searched with their subfolders; a single file will do too.
    pub folders: Vec<PathBuf>,
    /// Whether to add ietf-interfaces, ietf-ip and iana-if-type where the folders lack them.
    pub with_interfaces: bool,
    /// The enabled features, by module. A module that is not named has all of its features.
    pub features: BTreeMap<String, Vec<String>>,
}

/// The text of a module or submodule.
#[derive(Debug)]
pub(super) struct Source {
    pub header: Header,
    /// None for a built-in module.
    pub path: Option<PathBuf>,
    pub text: CString,
}

impl Source {
    /// The other built-in modules are imported for their types and extensions; their data is not the device's.
    pub fn describes_a_device(&self) -> bool {
        self.path.is_some() || builtin::INTERFACE_MODULES.contains(&self.header.name.as_str())
    }
}

#[derive(Debug, Default)]
pub(super) struct Header {
    pub name: String,
    pub is_submodule: bool,
    /// The newest revision, or empty.
    pub revision: String,
    /// Imports and includes.
    pub needs: Vec<String>,
}

/// Every source that a set may draw on, by name, best first: newest revision, then first found, then built-in.
#[derive(Debug, Default)]
pub(super) struct Catalog {
    sources: BTreeMap<String, Vec<Source>>,
    pub unreadable: Vec<Skipped>,
    pub warnings: Vec<String>,
}

impl Catalog {
    pub fn read(set: &ModuleSet) -> Result<Self, LoadError> {
        let mut catalog = Self::default();
        let mut seen = BTreeSet::new();
        for folder in &set.folders {
            let mut files = Vec::new();
            let is_new = folder.canonicalize().is_ok_and(|real| !seen.contains(&real));
            find_files(folder, &mut seen, &mut files).map_err(|cause| LoadError::Folder(folder.clone(), cause))?;
            if files.is_empty() && is_new {
                catalog.warnings.push(format!("{} has no .yang file", folder.display()));
            }
            files.into_iter().for_each(|file| catalog.add_file(file));
        }
        for revisions in catalog.sources.values_mut() {
            revisions.sort_by(|a, b| b.header.revision.cmp(&a.header.revision));
        }
        for (name, text) in builtin::MODULES {
            catalog.add(None, (*text).to_owned()).map_err(|reason| LoadError::Libyang(format!("{name}: {reason}")))?;
        }
        Ok(catalog)
    }

    fn add_file(&mut self, path: PathBuf) {
        let added = text::read(&path, MAX_MODULE_BYTES).map_err(|error| error.to_string()).and_then(|decoded| {
            self.warnings.extend(decoded.warning.map(|warning| format!("{}: {warning}", path.display())));
            self.add(Some(path.clone()), decoded.text.replace("\r\n", "\n"))
        });
        if let Err(reason) = added {
            let module = path.file_stem().unwrap_or_default().to_string_lossy().into_owned();
            self.unreadable.push(Skipped { module, path: Some(path), reason });
        }
    }

    fn add(&mut self, path: Option<PathBuf>, text: String) -> Result<(), String> {
        let header = Header::scan(&text)?;
        let text = CString::new(text).map_err(|error| error.to_string())?;
        self.sources.entry(header.name.clone()).or_default().push(Source { header, path, text });
        Ok(())
    }

    pub fn find(&self, name: &str, revision: Option<&str>) -> Option<&Source> {
        self.sources.get(name)?.iter().find(|source| revision.is_none_or(|wanted| source.header.revision == wanted))
    }

    /// The modules to implement, each after those that it needs: the folders' own, and the built-in ones in use.
    pub fn modules_to_load(&self, set: &ModuleSet) -> Vec<&Source> {
        let supplied = self.sources.iter().filter(|(_, sources)| sources[0].path.is_some());
        let interfaces = builtin::INTERFACE_MODULES.into_iter().filter(|_| set.with_interfaces);
        let mut stack: Vec<_> = interfaces.chain(supplied.map(|(name, _)| name.as_str())).map(|n| (n, false)).collect();
        stack.reverse();
        let (mut seen, mut order) = (BTreeSet::new(), Vec::new());
        while let Some((name, needs_are_done)) = stack.pop() {
            let Some(source) = self.find(name, None) else { continue };
            if needs_are_done {
                order.extend(Some(source).filter(|source| !source.header.is_submodule));
            } else if seen.insert(name) {
                stack.push((name, true));
                stack.extend(source.header.needs.iter().map(|needed| (needed.as_str(), false)));
            }
        }
        order
    }
}

/// Lists `.yang` files in name order. `seen` keeps links from leading in circles.
fn find_files(path: &Path, seen: &mut BTreeSet<PathBuf>, files: &mut Vec<PathBuf>) -> io::Result<()> {
    if !path.metadata()?.is_dir() {
        files.push(path.to_owned());
    } else if seen.insert(path.canonicalize()?) {
        let entries = path.read_dir()?.map(|entry| Ok(entry?.path())).collect::<io::Result<BTreeSet<_>>>()?;
        for entry in entries {
            if entry.file_name().is_some_and(|name| name.as_encoded_bytes().starts_with(b".")) {
                continue;
            } else if entry.is_dir() {
                find_files(&entry, seen, files)?;
            } else if entry.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("yang")) {
                files.push(entry);
            }
        }
    }
    Ok(())
}

impl Header {
    /// libyang recurses on the stack for each level, and real modules stay below 40.
    const MAX_NESTING: usize = 100;

    fn scan(text: &str) -> Result<Self, String> {
        let mut tokens = Tokens(text);
        let (Some(keyword @ ("module" | "submodule")), Some(name)) = (tokens.next(), tokens.next()) else {
            return Err("the file does not start with \"module\" or \"submodule\"".into());
        };
        let mut header = Self { name: unquote(name), is_submodule: keyword == "submodule", ..Self::default() };
        let (mut depth, mut starts_statement) = (0_usize, false);
        while let Some(token) = tokens.next() {
            match token {
                "{" if depth == Self::MAX_NESTING => {
                    return Err(format!("statements nest deeper than the limit of {} levels", Self::MAX_NESTING));
                }
                "{" => depth += 1,
                "}" => depth = depth.saturating_sub(1),
                "import" | "include" if depth == 1 && starts_statement => {
                    header.needs.extend(tokens.next().map(unquote))
                }
                "revision" if depth == 1 && starts_statement => {
                    header.revision = header.revision.max(tokens.next().map(unquote).unwrap_or_default());
                }
                _ => {}
            }
            starts_statement = matches!(token, "{" | "}" | ";");
        }
        Ok(header)
    }
}

fn unquote(token: &str) -> String {
    token.trim_matches(['"', '\'']).to_owned()
}

/// The words, quoted strings and punctuation of YANG text, without its comments.
struct Tokens<'a>(&'a str);

impl<'a> Iterator for Tokens<'a> {
    type Item = &'a str;

    fn next(&mut self) -> Option<&'a str> {
        loop {
            let text = self.0.trim_start();
            let through =
                |from: usize, end: &str| text[from..].find(end).map_or(text.len(), |at| from + at + end.len());
            let length = match text.as_bytes() {
                [] => return None,
                [b'/', b'/', ..] => through(2, "\n"),
                [b'/', b'*', ..] => through(2, "*/"),
                [b'{' | b'}' | b';', ..] => 1,
                [b'\'', ..] => through(1, "'"),
                [b'"', rest @ ..] => {
                    let mut is_escaped = false;
                    let closing = rest.iter().position(|&byte| {
                        let closes = byte == b'"' && !is_escaped;
                        is_escaped = byte == b'\\' && !is_escaped;
                        closes
                    });
                    closing.map_or(text.len(), |at| at + 2)
                }
                _ => text.find(|c: char| c.is_whitespace() || "{};".contains(c)).unwrap_or(text.len()),
            };
            let token;
            (token, self.0) = text.split_at(length);
            if !token.starts_with("//") && !token.starts_with("/*") {
                return Some(token);
            }
        }
    }
}
