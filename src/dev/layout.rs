//! Tests that `src/` keeps the layout that `docs/architecture.md` describes.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/src");

/// Returns the row of each folder in the manual's table. A folder may use only those of earlier rows.
fn layers() -> BTreeMap<String, usize> {
    let manual = include_str!("../../docs/architecture.md");
    let table = manual.lines().skip_while(|line| !line.starts_with("| `src/`")).skip(2);
    let mut layers = BTreeMap::new();
    for (row, line) in table.take_while(|line| line.starts_with('|')).enumerate() {
        let folders = line.split('|').nth(1).unwrap().split(',');
        layers.extend(folders.map(|folder| (folder.trim().trim_matches('`').to_owned(), row)));
    }
    layers
}

fn entries(folder: &Path) -> BTreeSet<PathBuf> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect()
}

/// Returns each file under `path` with its code, without tests and comments. A test may use any folder.
fn code_under(path: &Path) -> Vec<(PathBuf, String)> {
    if path.file_stem().is_some_and(|name| name == "tests") {
        return Vec::new();
    }
    if path.is_dir() {
        return entries(path).iter().flat_map(|entry| code_under(entry)).collect();
    }
    let text = fs::read_to_string(path).unwrap();
    let lines = text.lines().take_while(|line| !line.ends_with("mod tests {"));
    let code: Vec<_> = lines.filter(|line| !line.trim_start().starts_with("//")).collect();
    vec![(path.to_owned(), code.join("\n"))]
}

fn first_word(text: &str) -> &str {
    text.trim_start().split(|next: char| !next.is_alphanumeric() && next != '_').next().unwrap()
}

/// Returns the names that `code` takes from the crate's root. `depth` is the number of `super::` that lead there.
fn folders_used(code: &str, depth: usize) -> BTreeSet<&str> {
    let mut used = BTreeSet::new();
    for root in ["crate::".to_owned(), "super::".repeat(depth)] {
        for rest in code.split(&root).skip(1) {
            match rest.strip_prefix('{') {
                Some(group) => used.extend(group.split(';').next().unwrap().split(',').map(first_word)),
                None => used.extend([first_word(rest)]),
            }
        }
    }
    used
}

fn imports_against_the_order<'a>(folder: &str, code: &'a str, depth: usize) -> Vec<&'a str> {
    let layers = layers();
    let is_against = |used: &&str| *used != folder && layers.get(*used).is_some_and(|row| *row >= layers[folder]);
    folders_used(code, depth).into_iter().filter(is_against).collect()
}

#[test]
fn src_has_the_folders_of_the_manual_and_no_loose_file_but_lib_and_main() {
    let names = entries(SOURCES.as_ref()).into_iter().map(|path| path.file_name().unwrap().to_string_lossy().into());
    let expected = layers().into_keys().chain(["lib.rs".into(), "main.rs".into()]);
    assert_eq!(names.collect::<BTreeSet<String>>(), expected.collect());
}

#[test]
fn each_folder_uses_only_those_above_it() {
    for folder in layers().keys() {
        for (path, code) in code_under(&Path::new(SOURCES).join(folder)) {
            let depth = path.strip_prefix(SOURCES).unwrap().iter().count() - usize::from(path.ends_with("mod.rs"));
            let against = imports_against_the_order(folder, &code, depth);
            assert!(
                against.is_empty(),
                "{} uses {against:?}, against the order of docs/architecture.md",
                path.display()
            );
        }
    }
}

#[test]
fn an_import_against_the_order_is_found_however_it_is_spelt() {
    let code = "use crate::{base, feed::Feed};\nuse super::super::broker::Broker;\nlet _ = crate::cli::run();";
    assert_eq!(imports_against_the_order("device", code, 2), ["broker", "cli", "feed"]);
    assert_eq!(imports_against_the_order("source", "use crate::export::Kind;", 2), ["export"]);
}

#[test]
fn the_methods_of_a_type_are_in_the_folder_of_the_type() {
    for folder in layers().keys() {
        let files = code_under(&Path::new(SOURCES).join(folder));
        let is_defined_here = |name: &str| {
            let defines = |code: &str, kind| code.split(kind).skip(1).any(|rest| first_word(rest) == name);
            files.iter().any(|(_, code)| defines(code, "struct ") || defines(code, "enum "))
        };
        for (path, code) in &files {
            for line in code.lines().filter(|line| line.starts_with("impl") && !line.contains(" for ")) {
                // The type is the first word after the parameters of the block.
                let after = if line.starts_with("impl<") { line.split_once("> ") } else { line.split_once(' ') };
                assert!(is_defined_here(first_word(after.unwrap().1)), "{}: {line}", path.display());
            }
        }
    }
}
