//! Tests of what a fault in a vendor's modules costs.

use std::sync::Arc;

use tempfile::TempDir;

use super::*;
use crate::base::disk_cache::DiskCache;
use crate::base::limits::Limits;
use crate::schema::{Match, ModuleIndex};

const TARGET: &str = "container c { leaf kept { type string; } leaf gone { type string; } leaf count { type string; }
    leaf state { type string; } }";

fn importing(name: &str, body: &str) -> String {
    module(name, &format!("import m {{ prefix m; }} {body}"))
}

fn skipped(schema: &Schema) -> Vec<&str> {
    schema.skipped().iter().map(|skipped| &*skipped.module).collect()
}

/// Under `scripts/valgrind`, it also shows that libyang reads nothing that it has freed.
#[test]
fn a_fault_beside_extensions_on_types_and_identities_costs_itself_alone() {
    let user = "extension own { m:note a; } identity i { m:note b; }
        typedef t { m:note c; type string { m:note d; pattern 'x' { m:note e; } } }
        container u { leaf l { m:note f; type t; } } augment /m:absent { leaf bad { type t; } }";
    let schema = load(&[module("m", "extension note { argument text; }"), importing("user", user)]);
    let leaf = schema.node(schema.find("/user:u/l").unwrap());
    assert_eq!(Vec::from_iter(leaf.definition.extensions().iter().map(|stated| &*stated.argument)), ["f"]);
    assert_eq!((skipped(&schema).len(), schema.warnings().len()), (0, 1));
}

#[test]
fn a_bad_deviation_costs_itself_alone() {
    for bad in [
        "deviation /m:c/m:absent { deviate not-supported; }",
        "deviation /m:absent/m:below { deviate replace { type uint8; } }",
        "deviation /m:c/m:kept { deviate replace { type missing; } }",
        "deviation /m:c { deviate replace { type uint8; } }",
        "deviation /m:c/m:kept { deviate delete { default never-given; } }",
        "deviation /nobody:c { deviate not-supported; }",
        "deviation /m:c/m:count { deviate replace { type missing; } }",
        "deviation /m:c/m:kept { deviate not-suported; }",
    ] {
        let good = [
            "deviation /m:c/m:gone { deviate not-supported; }",
            "deviation /m:c/m:count { deviate replace { type uint8; } }",
        ];
        let schema = load(&[module("m", TARGET), importing("d", &[good[0], bad, good[1]].join("\n"))]);
        assert_eq!(skipped(&schema), [""; 0], "{bad}");
        assert_eq!(paths(&schema), ["/m:c", "/m:c/kept", "/m:c/count", "/m:c/state"], "{bad}");
        assert_eq!(parse(&schema, "/m:c/count", "7", &AS_XML), Ok(Value::Integer(7)), "{bad}");
        assert_eq!(parse(&schema, "/m:c/kept", "7", &AS_XML), Ok(Value::Text("7".into())), "{bad}");
    }
}

#[test]
fn a_bad_augment_costs_itself_alone_and_is_reported_with_its_line() {
    for bad in [
        "augment /m:c/m:absent { leaf lost { type string; } }",
        "augment /m:c/m:kept { leaf lost { type string; } }",
        "augment /m:c { leaf lost { type missing; } }",
        "augment /m:c { uses missing; }",
        "augment /m:c { if-feature missing; leaf lost { type string; } }",
        "augment /m:c { case lost { leaf lost { type string; } } }",
        "augment /m:c { m:missing x; leaf lost { type string; } }",
        "augment /m:c { leaf lost { tpye string; } }",
    ] {
        let later = "augment /m:c { leaf later { type string; } }";
        let body =
            format!("leaf own {{ type string; }} augment /m:c {{ leaf added {{ type string; }} }}\n{bad}\n{later}");
        let schema = load(&[module("m", "container c { leaf kept { type string; } }"), importing("a", &body)]);
        assert_eq!(paths(&schema), ["/a:own", "/m:c", "/m:c/kept", "/m:c/a:added", "/m:c/a:later"], "{bad}");
        let [warning] = schema.warnings() else { panic!("{bad}: {:?}", schema.warnings()) };
        assert!(warning.contains("1.yang") && warning.contains("line 3"), "{warning}");
    }
}

#[test]
fn a_bad_augment_within_a_uses_costs_itself_alone() {
    for bad in ["augment absent { leaf x { type string; } }", "augment k { leaf x { type missing; } }"] {
        let schema =
            load(&[module("m", &format!("grouping g {{ container k; }} container c {{ uses g {{ {bad} }} }}"))]);
        assert_eq!(paths(&schema), ["/m:c", "/m:c/k"], "{bad}: {:?}", schema.skipped());
    }
}

#[test]
fn a_module_may_be_valid_only_with_a_deviation_of_config() {
    let target = "container c { list l { leaf x { type string; } } } container d;";
    let body = "deviation /m:c/m:l { deviate add { config false; } } deviation /m:d { deviate add { config false; } }
        augment /m:d { list more { leaf y { type string; } } }";
    let schema = load(&[module("m", target), importing("a", body)]);
    assert_eq!(paths(&schema), ["/m:c", "/m:c/l", "/m:c/l/x", "/m:d", "/m:d/a:more", "/m:d/a:more/y"]);
}

#[test]
fn an_older_revision_beside_the_newest_costs_no_module_that_names_it() {
    let part = |date, body| {
        format!(
            "submodule s {{ yang-version 1.1; belongs-to a {{ prefix a; }} import m {{ prefix m; }} revision {date}; {body} }}"
        )
    };
    let schema = load(&[
        module("m", "revision 2029-01-01; container c;"),
        module("m", "revision 2030-01-01; container c { leaf gone { type string; } }"),
        module("b", "import m { prefix m; revision-date 2029-01-01; } augment /m:c { leaf added { type string; } }"),
        module("a", "include s { revision-date 2029-01-01; }"),
        part("2029-01-01", "deviation /m:c/m:gone { deviate not-supported; }"),
        part("2030-01-01", ""),
    ]);
    assert_eq!(paths(&schema), ["/m:c", "/m:c/b:added"], "{:?}", schema.skipped());
}

#[test]
fn a_broken_module_costs_its_target_nothing() {
    let broken = importing("a", "augment /m:c { leaf added { type string; } } container own { uses missing; }");
    let schema = load(&[module("m", "container c { leaf kept { type string; } }"), broken]);
    assert_eq!((paths(&schema), skipped(&schema)), (vec!["/m:c".to_owned(), "/m:c/kept".to_owned()], vec!["a"]));
}

#[test]
fn a_missing_import_costs_only_the_deviations_that_use_it() {
    let body = "import absent { prefix x; } deviation /x:top { deviate not-supported; }
        deviation /m:c/m:gone { deviate not-supported; }";
    let schema = load(&[module("m", TARGET), importing("d", body)]);
    assert_eq!(paths(&schema), ["/m:c", "/m:c/kept", "/m:c/count", "/m:c/state"]);
}

#[test]
fn a_leafref_to_nowhere_is_read_as_a_string_and_the_other_uses_of_its_grouping_keep_their_type() {
    let body = "grouping g { leaf to { type leafref { path ../id; } } }
        container good { leaf id { type uint8; } uses g; } container bad { uses g; }";
    let schema = load(&[module("m", body)]);
    assert_eq!(parse(&schema, "/m:good/to", "7", &AS_XML), Ok(Value::Integer(7)));
    assert_eq!(parse(&schema, "/m:bad/to", "7", &AS_XML), Ok(Value::Text("7".into())));
    assert!(schema.warnings().iter().any(|warning| warning.contains("read as a string")), "{:?}", schema.warnings());
}

#[test]
fn a_typedef_whose_path_has_no_prefixes_leads_into_its_own_module_wherever_it_is_used() {
    let body = "typedef id-ref { type leafref { path '/c' + '/id'; } } typedef bad-ref { type leafref { path /c/no; } }
        grouping top { container c { leaf id { type uint8; } } } uses top;";
    let user = "container u { leaf a { type m:id-ref; } leaf b { type m:id-ref; } leaf bad { type m:bad-ref; } }";
    let schema = load(&[module("m", body), importing("user", user)]);
    let values = ["a", "b", "bad"].map(|leaf| parse(&schema, &format!("/user:u/{leaf}"), "7", &AS_XML).unwrap());
    assert_eq!(values, [Value::Integer(7), Value::Integer(7), Value::Text("7".into())]);
    assert_eq!(schema.warnings().len(), 1, "{:?}", schema.warnings());
}

#[test]
fn a_leafref_keeps_its_type_when_its_target_is_not_supported() {
    let body = "container c { leaf gone { type uint8; } leaf to { type leafref { path ../gone; } } }";
    let schema = load(&[module("m", body), importing("d", "deviation /m:c/m:gone { deviate not-supported; }")]);
    assert_eq!(paths(&schema), ["/m:c", "/m:c/to"]);
    assert_eq!(parse(&schema, "/m:c/to", "7", &AS_XML), Ok(Value::Integer(7)));
}

#[test]
fn a_deviation_of_config_reaches_all_below_it() {
    let schema = load(&[module("m", TARGET), importing("d", "deviation /m:c { deviate add { config false; } }")]);
    assert!(schema.node_ids().all(|node| !schema.node(node).is_config));
}

#[test]
fn an_identity_is_known_to_a_leaf_that_is_compiled_in_another_batch() {
    let module = |name, body: &str| format!("module {name} {{ namespace urn:{name}; prefix {name}; {body} }}");
    let filler = format!("description '{}';", "x".repeat(1 << 20));
    let schema = load(&[
        module(
            "a",
            &format!("import kinds {{ prefix k; }} {filler} leaf colour {{ type identityref {{ base k:kind; }} }}"),
        ),
        module("kinds", "identity kind;"),
        module("z", &format!("import kinds {{ prefix k; }} {filler} identity red {{ base k:kind; }} container c;")),
    ]);
    assert!(schema.recipe.batches.len() > 1);
    assert_eq!(parse(&schema, "/a:colour", "z:red", &Notation::String), Ok(Value::Identity("z:red".into())));
    let found =
        schema.evaluate_xpaths(br#"{"a:colour": "z:red"}"#.into(), &["/a:colour[derived-from(., 'kinds:kind')]"]);
    assert!(matches!(&found.unwrap()[0], Match::Within(nodes) if nodes.len() == 1));
}

#[test]
fn the_cache_is_keyed_by_content_and_gives_the_same_schema_with_the_same_warnings() {
    let files = [module("m", TARGET), importing("d", "augment /m:absent { leaf x { type string; } }"), "cut {".into()];
    let (modules, stored, limits) = (folder(&files), TempDir::new().unwrap(), Arc::<Limits>::default());
    let (set, cache) = (set_of(modules.path()), DiskCache::new(stored.path().into()));
    let chosen = || ModuleIndex::read(&set.folders, &cache, &limits).unwrap().choose(&set).unwrap();
    assert!(Schema::cached(&chosen(), &cache, &limits).is_none());
    let compiled = Schema::compile(&chosen(), &cache, &limits, &mut |_| ()).unwrap();
    std::fs::write(modules.path().join("0.yang"), &files[0]).unwrap();
    let cached = Schema::cached(&chosen(), &cache, &limits).unwrap();
    let facts = |schema: &Schema| (paths(schema), schema.warnings().to_vec(), format!("{:?}", schema.skipped()));
    assert_eq!(facts(&cached), facts(&compiled));
    std::fs::write(modules.path().join("0.yang"), files[0].replace("kept", "kepd")).unwrap();
    assert!(Schema::cached(&chosen(), &cache, &limits).is_none());
}
