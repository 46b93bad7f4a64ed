//! Tests of the narrowing of a folder to what a device lists.

use std::sync::Arc;

use tempfile::TempDir;

use super::*;
use crate::schema::ModuleList;

fn list(text: &str) -> ModuleList {
    ModuleList::parse(text, &Default::default()).unwrap()
}

fn hello(parameters: &[&str]) -> String {
    let capability = |own: &&str| format!("<capability>urn:x?module={}</capability>", own.replace('&', "&amp;"));
    let all: String = parameters.iter().map(capability).collect();
    format!("<hello xmlns='urn:ietf:params:xml:ns:netconf:base:1.0'><capabilities>{all}</capabilities></hello>")
}

fn narrowed(folder: &TempDir, list: ModuleList) -> Schema {
    Schema::load(&ModuleSet { list: Some(Arc::new(list)), ..set_of(folder.path()) }, &Default::default()).unwrap()
}

/// Returns a folder with each text at its relative path.
fn tree(files: &[(&str, String)]) -> TempDir {
    let folder = TempDir::new().unwrap();
    for (name, text) in files {
        let path = folder.path().join(name);
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(path, text).unwrap();
    }
    folder
}

#[test]
fn every_kind_of_saved_list_gives_the_same_modules() {
    let hello = hello(&["a&revision=2030-01-01", "b"]);
    for text in [
        &hello,
        &format!("<?xml version='1.0'?>\n{hello}]]>]]>"),
        "urn:a?module=a&revision=2030-01-01\r\nurn:b?module=b\r\n",
        "<modules-state xmlns='urn:ietf:params:xml:ns:yang:ietf-yang-library'>
           <module><name>b</name><revision/></module><module><name>a</name><revision>2030-01-01</revision></module>
         </modules-state>",
        r#"{"ietf-yang-library:yang-library": {"module-set": [
            {"name": "all", "module": [{"name": "a", "revision": "2030-01-01"}, {"name": "b"}]}]}}"#,
        r#"{"supported-models": [{"name": "urn:x:a", "organization": "x", "version": "2030-01-01"}, {"name": "b"}]}"#,
        r#"{"supportedModels": [{"name": "a@2030-01-01"}, {"name": "b"}], "gNMIVersion": "0.10.0"}"#,
        "gNMI version: 0.10.0\nsupported models:\n  - a, Example, Inc., 2030-01-01\n  - b, Example, \n\
         supported encodings:\n  - JSON\n",
        "supported_models { name: \"b\" }\nsupported_models {\n name: \"a\"\n version: \"2030-01-01\"\n}\n",
    ] {
        let list = list(text);
        let modules: Vec<_> = list.modules().iter().map(|module| (&*module.name, &*module.revision)).collect();
        assert_eq!(modules, [("a", "2030-01-01"), ("b", "")], "{text}");
    }
    for text in ["", "<data/>", "{}", "module a {}"] {
        assert!(ModuleList::parse(text, &Default::default()).unwrap_err().contains("lists no module"), "{text}");
    }
}

#[test]
fn a_list_decides_the_modules_the_features_and_the_deviations() {
    let deviating = |name, leaf| {
        module(name, &format!("import m {{ prefix m; }} deviation /m:{leaf} {{ deviate not-supported; }}"))
    };
    let modules = folder(&[
        module(
            "m",
            "import types { prefix y; } feature f; feature g; leaf f { if-feature f; type y:count; }
             leaf g { if-feature g; type string; } leaf p { type string; } leaf q { type string; } container c;",
        ),
        module("types", "typedef count { type uint8; } leaf of-types { type string; }"),
        module("other", "import m { prefix m; } augment /m:c { leaf added { type string; } }"),
        deviating("for-this", "p"),
        deviating("for-another", "q"),
    ]);
    let schema = narrowed(&modules, list(&hello(&["m&features=f,unknown&deviations=for-this", "absent"])));
    assert_eq!(paths(&schema), ["/m:f", "/m:q", "/m:c"]);
    assert_eq!(schema.warnings(), ["1 module that the device lists, but no folder has: absent"]);
    // gNMI says nothing about features.
    let schema = narrowed(&modules, list(r#"{"supported-models": [{"name": "m"}, {"name": "other"}]}"#));
    assert_eq!(paths(&schema), ["/m:f", "/m:g", "/m:p", "/m:q", "/m:c", "/m:c/other:added"]);
}

#[test]
fn a_list_of_no_known_module_narrows_nothing_and_says_so() {
    let schema = narrowed(&folder(&[module("m", "leaf x { type string; }")]), list(&hello(&["product-name"])));
    assert_eq!(paths(&schema), ["/m:x"]);
    assert!(schema.warnings()[0].contains("all of them are used"), "{:?}", schema.warnings());
}

#[test]
fn the_listed_revision_chooses_a_copy_and_with_it_the_platforms_folder() {
    let copy = |name, date, leaf| module(name, &format!("revision {date}; leaf {leaf} {{ type string; }}"));
    let modules = tree(&[
        ("a.yang", copy("a", "2030-01-01", "common")),
        ("b.yang", copy("b", "2030-01-01", "common")),
        ("edge/a.yang", copy("a", "2029-01-01", "edge")),
        ("edge/b.yang", copy("b", "2030-01-01", "edge")),
        ("spine/b.yang", copy("b", "2030-01-01", "spine")),
    ]);
    let with = |date: &str| list(&hello(&[&format!("a&revision={date}"), "b&revision=2030-01-01"]));
    assert_eq!(paths(&narrowed(&modules, with("2030-01-01"))), ["/a:common", "/b:common"]);
    assert_eq!(paths(&narrowed(&modules, with("2029-01-01"))), ["/a:edge", "/b:edge"]);
    let mut named = with("2030-01-01");
    named.label = "capabilities-spine".into();
    assert_eq!(paths(&narrowed(&modules, named)), ["/a:common", "/b:spine"]);
    let unknown = narrowed(&modules, with("2031-01-01"));
    assert_eq!(unknown.warnings(), ["1 module that the device has in another revision: a"]);
}

#[test]
fn a_platforms_folder_is_found_where_there_is_no_common_copy() {
    let copy = |name, date, leaf| module(name, &format!("revision {date}; leaf {leaf} {{ type string; }}"));
    let modules = tree(&[
        ("edge/yang/a.yang", copy("a", "2029-01-01", "edge")),
        ("edge/yang/b.yang", copy("b", "2029-01-01", "edge")),
        ("spine/yang/a.yang", copy("a", "2030-01-01", "spine")),
        ("spine/yang/b.yang", copy("b", "2030-01-01", "spine")),
    ]);
    let mut named = list(&hello(&["a", "b"]));
    named.label = "hello-edge".into();
    for list in [named, list(&hello(&["a&revision=2029-01-01", "b"]))] {
        assert_eq!(paths(&narrowed(&modules, list)), ["/a:edge", "/b:edge"]);
    }
}

#[test]
fn a_platform_without_a_folder_gets_the_common_copy_though_another_platforms_is_newer() {
    let copy = |date, leaf| module("a", &format!("revision {date}; leaf {leaf} {{ type string; }}"));
    let modules = tree(&[("a.yang", copy("2029-01-01", "common")), ("edge/a.yang", copy("2030-01-01", "edge"))]);
    assert_eq!(paths(&narrowed(&modules, list(&hello(&["a"])))), ["/a:common"]);
}
