use std::collections::BTreeMap;
use std::sync::LazyLock;

mod faults;
mod lists;

use super::{Kind, ModuleSet, Schema, Value, builtin};
use crate::dev::testing::{corpus, folder, module, set_of};
use crate::document::{Notation, Prefixes};

static AS_XML: LazyLock<Notation> = LazyLock::new(|| Notation::Xml(Prefixes::default()));

fn load(files: &[impl AsRef<str>]) -> Schema {
    Schema::load(&set_of(folder(files).path()), &Default::default()).unwrap()
}

fn paths(schema: &Schema) -> Vec<String> {
    schema.node_ids().map(|node| schema.path(node)).collect()
}

fn parse(schema: &Schema, path: &str, text: &str, notation: &Notation) -> Result<Value, String> {
    schema.parse_value(schema.find(path).unwrap(), text, notation)
}

#[test]
#[ignore = "needs TAGPUSH_CORPUS"]
fn the_corpus_bundles_load_whole() {
    for (bundle, nodes) in [("ietf", 5432), ("openconfig", 10_245), ("cisco-xr", 167_301)] {
        let schema = Schema::load(&set_of(corpus(bundle)), &Default::default()).unwrap();
        assert_eq!((schema.node_ids().count(), schema.skipped().len()), (nodes, 0), "{bundle}: {:?}", schema.skipped());
    }
}

#[test]
fn choices_groupings_and_submodules_flatten_into_one_tree() {
    let main = "include part; grouping g { leaf g1 { type string; } }
        container c { choice either { case one { leaf x { type string; } uses g; } leaf y { type string; } }
          list l { key 'b a'; leaf z { type string; } leaf a { type string; } leaf b { type string; } }
          list keyless { config false; leaf v { type string; } } }
        rpc act { input { leaf i { type string; } } } notification n { leaf j { type string; } }";
    let part =
        "submodule part { yang-version 1.1; belongs-to m { prefix m; } augment /m:c { leaf late { type string; } } }";
    let schema = load(&[&module("m", main), part]);
    let expected = ["", "/x", "/g1", "/y", "/l", "/l/b", "/l/a", "/l/z", "/keyless", "/keyless/v", "/late"];
    assert_eq!(paths(&schema), expected.map(|tail| format!("/m:c{tail}")), "{:?}", schema.skipped());
    let kind = |path| schema.node(schema.find(path).unwrap()).kind;
    assert_eq!(kind("/m:c/l"), Kind::List { keys: 2, user_ordered: false });
    assert_eq!(kind("/m:c/keyless"), Kind::List { keys: 0, user_ordered: false });
}

#[test]
fn every_node_exists_unless_features_are_named() {
    let body = "feature f; feature g; leaf f { if-feature f; type empty; } leaf g { if-feature g; type empty; }
        leaf no-g { if-feature 'f and not g'; type empty; }";
    let folder = folder(&[module("m", body)]);
    let with = |features| {
        Schema::load(&ModuleSet { features, ..set_of(folder.path()) }, &Default::default()).map(|schema| paths(&schema))
    };
    assert_eq!(with(BTreeMap::new()).unwrap(), ["/m:f", "/m:g", "/m:no-g"]);
    assert_eq!(with([("m".into(), vec!["g".into()])].into()).unwrap(), ["/m:g"]);
    assert!(with([("n".into(), Vec::new())].into()).unwrap_err().to_string().contains("\"n\""));
}

#[test]
fn the_schema_decides_a_type_and_appearance_only_settles_unions() {
    let body = "identity kind; identity red { base kind; }
        leaf count { type uint64; } leaf text { type string; } leaf ref { type leafref { path ../count; } }
        leaf mixed { type union { type uint16; type enumeration { enum max; } type string { length 3; } } }
        leaf colour { type identityref { base kind; } } leaf bits { type bits { bit a; bit b; } }
        leaf level { type decimal64 { fraction-digits 2; range -1..1; } }";
    let schema = load(&[module("m", body)]);
    for (leaf, text, notation, expected) in [
        ("count", "9007199254740993", Notation::Number, Ok(Value::Uint64(9_007_199_254_740_993))),
        ("ref", " 7 ", Notation::String, Ok(Value::Uint64(7))),
        ("text", "4711", Notation::Number, Ok(Value::Text("4711".into()))),
        ("mixed", "500", Notation::Number, Ok(Value::Integer(500))),
        ("mixed", "500", Notation::String, Ok(Value::Text("500".into()))),
        ("mixed", "max", Notation::String, Ok(Value::Text("max".into()))),
        ("colour", "red", Notation::String, Ok(Value::Identity("m:red".into()))),
        ("bits", "b  a", Notation::String, Ok(Value::Text("a b".into()))),
        ("level", "-0.50", Notation::String, Ok(Value::Decimal { digits: -50, scale: 2 })),
        ("count", "18446744073709551616", Notation::String, Err("outside the range")),
        ("level", "1.01", Notation::String, Err("outside the range -1.0..1.0")),
        ("level", "0.001", Notation::String, Err("at most 2 fraction digits")),
        ("mixed", "long", Notation::String, Err("fits no member")),
        ("colour", "m:kind", Notation::String, Err("not an identity of this leaf")),
        ("text", "a\u{8}", Notation::String, Err("U+0008")),
    ] {
        match (parse(&schema, &format!("/m:{leaf}"), text, &notation), expected) {
            (Err(message), Err(part)) => assert!(message.contains(part), "{message}"),
            (outcome, expected) => assert_eq!(outcome.ok(), expected.ok(), "{leaf} {text}"),
        }
    }
}

#[test]
fn broken_modules_and_what_needs_them_are_skipped_and_named() {
    let schema = load(&[
        module("good", "leaf x { type string; }"),
        module("no-type", "leaf x { type missing; }"),
        module("no-grouping", "container c { uses missing; }"),
        module("no-import", "import absent { prefix a; }"),
        module("cut", "container c {"),
        module("needs-cut", "import cut { prefix c; } leaf x { type string; }"),
        "not yang".into(),
    ]);
    assert_eq!(paths(&schema), ["/good:x"]);
    let skipped: BTreeMap<_, _> = schema.skipped().iter().map(|skipped| (&*skipped.module, &*skipped.reason)).collect();
    assert_eq!(skipped.len(), 6, "{skipped:?}");
    for (name, part) in [("no-type", "missing"), ("no-grouping", "missing"), ("no-import", "absent")] {
        assert!(skipped[name].contains(part), "{name}: {}", skipped[name]);
    }
}

#[test]
fn deviations_apply_whatever_the_order_of_files() {
    let main = "module m { yang-version 1.1; namespace urn:m; prefix m; include part;
        container c { leaf own { type string; } leaf kept { type string; } }
        deviation /m:c/m:own { deviate not-supported; } }";
    let part =
        "submodule part { yang-version 1.1; belongs-to m { prefix m; } augment /m:c { leaf added { type string; } } }";
    let deviation = module("a", "import m { prefix m; } deviation /m:c/m:added { deviate replace { type uint8; } }");
    let mut files = [main, part, &deviation];
    for _ in 0..3 {
        files.rotate_left(1);
        let schema = load(&files);
        assert_eq!(paths(&schema), ["/m:c", "/m:c/kept", "/m:c/added"]);
        assert_eq!(parse(&schema, "/m:c/added", "7", &Notation::String), Ok(Value::Integer(7)));
    }
}

#[test]
fn each_set_resolves_its_own_revisions_and_a_users_module_beats_the_built_in_one() {
    let revision = |date, leaf| module("ietf-interfaces", &format!("revision {date}; leaf {leaf} {{ type string; }}"));
    let (old, new) = (revision("2001-03-01", "old"), revision("2004-06-01", "new"));
    assert_eq!(paths(&load(&[&old])), ["/ietf-interfaces:old"]);
    assert_eq!(paths(&load(&[&old, &new])), ["/ietf-interfaces:new"]);
    assert_eq!(paths(&load(&[&new, &old])), ["/ietf-interfaces:new"]);
}

#[test]
fn an_undefined_escape_keeps_its_backslash_and_is_reported_with_its_line() {
    let body = r#"leaf version { type union {
        type string { pattern "\d+\.\d+" + '\d*'; } type enumeration { enum "1x1"; } type uint8; } }"#;
    let schema = load(&[module("m", body)]);
    let [warning] = schema.warnings() else { panic!("{:?}", schema.warnings()) };
    assert!(warning.contains("0.yang: line 3, column 32: an escape") && warning.ends_with("(and 2 more)"), "{warning}");
    assert_eq!(parse(&schema, "/m:version", "1.25", &AS_XML), Ok(Value::Text("1.25".into())));
    assert_eq!(parse(&schema, "/m:version", "125", &AS_XML), Ok(Value::Integer(125)));
}

#[test]
fn posix_patterns_are_honoured_where_the_type_is_defined_and_a_mismatch_loses_nothing() {
    let extensions = module("openconfig-extensions", "extension regexp-posix;");
    let typedef = |name| format!("typedef {name} {{ type string {{ pattern '^[0-9a-f]{{4}}$|^[$^]\\$$'; }} }}");
    let posix =
        format!("import openconfig-extensions {{ prefix x; }} include part; x:regexp-posix; {}", typedef("hex"));
    let part = format!("submodule part {{ yang-version 1.1; belongs-to posix {{ prefix p; }} {} }}", typedef("hex2"));
    let user = |name| {
        let leaves = "leaf a { type union { type p:hex; type uint16; } } leaf b { type p:hex2; default beef; }";
        module(name, &format!("import posix {{ prefix p; }} {leaves}"))
    };
    let schema = load(&[user("early"), extensions, module("posix", &posix), part, user("user")]);
    for name in ["early", "user"] {
        let value = |leaf, text| parse(&schema, &format!("/{name}:{leaf}"), text, &AS_XML).unwrap();
        assert_eq!([value("a", "1234"), value("a", "123")], [Value::Text("1234".into()), Value::Integer(123)]);
        assert_eq!(value("b", "no hex"), Value::Text("no hex".into()));
    }
    let found = schema.evaluate_xpaths(br#"{"user:b": "no hex"}"#.to_vec(), &["/user:b[. = 'no hex']"]).unwrap();
    assert!(matches!(&found[0], super::Match::Within(leaves) if leaves.len() == 1));
}

#[test]
fn statements_may_stand_out_of_their_order_and_errors_keep_their_lines() {
    let text = |last| {
        format!(
            "module m {{ prefix m; x:version 1; typedef t {{ type x:t; }} // one
             revision 2020-01-01 {{ description 'two
             lines'; }} organization o; import x {{ prefix x; }} namespace urn:m;
             {last} }}"
        )
    };
    let imported = module("x", "extension version { argument v; } typedef t { type string; }");
    assert_eq!(paths(&load(&[&imported, &text("leaf l { type t; }")])), ["/m:l"]);
    let reason = load(&[&imported, &text("leef l;")]).skipped()[0].reason.clone();
    assert!(reason.contains("leef") && reason.contains("line 4"), "{reason}");
}

#[test]
fn a_pattern_that_does_not_compile_is_dropped_and_its_module_loads() {
    let body = "leaf a { type string { pattern '(([a-z]{1,999}x){1,999}y){1,999}' { error-message big; } } }
        leaf b { type union { type string { pattern '[a-z]+'; } type uint8; } }";
    let schema = load(&[module("m", body)]);
    assert!(schema.warnings()[0].contains("line 2, column 74: a pattern"), "{:?}", schema.warnings());
    assert_eq!(parse(&schema, "/m:b", "7", &AS_XML), Ok(Value::Integer(7)));
}

#[test]
fn no_text_makes_the_repairs_panic() {
    let parts =
        ["module m", "{", "}", ";", "'", "\"", "\\", "é", "+", " ", "\n", "/*", "//", "pattern ", "^", "revision "];
    let parts = [&parts[..], &["prefix ", "leaf ", "if-feature not", "x:regexp-posix;"]].concat();
    let mut random = fastrand::Rng::with_seed(3);
    let mut text =
        || (0..random.usize(..30)).fold("module m {".to_owned(), |text, _| text + parts[random.usize(..parts.len())]);
    let texts: Vec<_> = (0..2000).map(|_| text()).collect();
    assert_eq!(paths(&load(&[&texts[..], &[module("good", "leaf x { type string; }")]].concat())), ["/good:x"]);
}

/// The built-in modules may leave out parts of the standard ones, but must not differ from them.
#[test]
#[ignore = "needs TAGPUSH_CORPUS"]
fn our_modules_agree_with_the_official_ones() {
    let official = Schema::load(&set_of(corpus("ietf")), &Default::default()).unwrap();
    let ours = load(
        &builtin::MODULES
            .iter()
            // These add identities that the official set lacks.
            .filter(|(name, _)| !name.starts_with("tagpush") && *name != "ietf-udp-notif-transport")
            .map(|(_, text)| text)
            .collect::<Vec<_>>(),
    );
    assert!(ours.skipped().is_empty(), "{:?}", ours.skipped());
    let properties = |schema: &Schema, id| {
        let node = schema.node(id);
        let value_type = node.value_type.as_ref().map(|value_type| value_type.outline());
        (schema.path(id), (node.kind, node.is_config, node.is_key, node.has_counter_type(), value_type))
    };
    for (_, module) in ours.modules() {
        let Some(standard) = official.module_named(&module.name).map(|id| official.module(id)) else { continue };
        assert_eq!((&module.namespace, &module.prefix), (&standard.namespace, &standard.prefix));
    }
    let standard: BTreeMap<_, _> = official.node_ids().map(|id| properties(&official, id)).collect();
    let mut compared = 0;
    for id in ours.node_ids().filter(|&id| official.module_named(&ours.module_of(id).name).is_some()) {
        let (path, properties) = properties(&ours, id);
        assert_eq!(Some(&properties), standard.get(&path), "{path}");
        compared += usize::from(["ietf-interfaces", "ietf-ip"].contains(&&*ours.module_of(id).name));
    }
    let is_of_host = |&id: &_| ["ietf-interfaces", "ietf-ip"].contains(&&*official.module_of(id).name);
    assert_eq!(compared, official.node_ids().filter(is_of_host).count(), "the modules of a host are whole");
}
