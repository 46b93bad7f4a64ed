use super::*;
use crate::tags::Rules;

const PROBES: &str = r#"import ietf-yang-types { prefix yang; }
    typedef total { type yang:counter64; } typedef tally { type total; }
    container probes { list probe { key index; leaf index { type uint32; }
      leaf max-rtt { type uint32; units ms; }
      container state { config false;
        leaf session-index { type uint32; }
        leaf hold-delay-timer { type uint32; units seconds; }
        leaf drop-profile { type uint32; }
        leaf last-rtt { type yang:counter64; units microseconds; }
        leaf avg-jitter { type uint32; units microseconds; }
        leaf rxPktsDropped { type uint64; }
        leaf widgets { type tally; }
        leaf b { type uint32; description "Number of frames discarded."; }
        leaf t { type int16; units celsius; }
        leaf active-sessions { type uint32; } } } }"#;

fn inferred(body: &str, rules: &str, files: &[Arc<TagFile>]) -> Model {
    let mut all = Rules::built_in();
    all.add("mine.toml", rules).unwrap();
    Model::load(&set_of(folder(&[module("ex-twamp", body)]).path()), Some(&all.into()), files, &Default::default())
        .unwrap()
}

#[test]
fn inference_weighs_the_name_type_units_and_description_together() {
    let model = inferred(PROBES, "", &[]);
    for (path, expected) in [
        ("", "object"),
        ("/index", "property"),
        ("/max-rtt", "property"),
        ("/state/session-index", "property"),
        ("/state/hold-delay-timer", "property"),
        ("/state/drop-profile", "property"),
        ("/state/last-rtt", "delay gauge metric non-agg"),
        ("/state/avg-jitter", "jitter metric non-agg summary"),
        ("/state/rxPktsDropped", "counter loss metric non-agg"),
        ("/state/widgets", "counter metric non-agg"),
        ("/state/b", "counter loss metric non-agg"),
        ("/state/t", "gauge metric non-agg"),
        ("/state/active-sessions", "gauge metric non-agg"),
    ] {
        assert_eq!(tags_of(&model, &format!("/ex-twamp:probes/probe{path}")), expected, "{path}");
    }
    assert_eq!(matching(&model, "oam and jitter and not routing"), "avg-jitter");
    assert_eq!(matching(&crate::dev::testing::model(&[module("ex-twamp", PROBES)]), "*"), "", "it can be turned off");
}

#[test]
fn a_stated_tag_or_a_mask_wins_and_the_explanation_says_so() {
    let body = "container c { config false;
        leaf in-drops { type uint64; t:opm-tag ietf:property; } leaf out-drops { type uint64; }
        leaf rx-drops { type uint64; t:metric-type ietf:gauge; } leaf name { type string; t:metric-type ietf:delay; } }";
    let mask = tag_file(
        json!([{"ni-id": "/ex-twamp:c/out-drops", "masked-tag": ["ietf:loss"]}, {"ni-id": "/ex-twamp:c", "tag": ["lab"]}]),
    );
    let model = inferred(body, "", &[mask]);
    let tags =
        ["in-drops", "out-drops", "rx-drops", "name"].map(|leaf| tags_of(&model, &format!("/ex-twamp:c/{leaf}")));
    assert_eq!(tags, ["property lab", "counter metric non-agg lab", "gauge loss metric non-agg lab", "delay lab"]);
    for (leaf, tag, holds, origin, why) in [
        ("in-drops", "ietf:property", true, "design/system", "stated in the module"),
        ("in-drops", "ietf:metric", false, "inferred/system", "gives way to ietf:property"),
        ("out-drops", "ietf:loss", false, "inferred/system", "masked at /ex-twamp:c/out-drops in site.json"),
        ("rx-drops", "ietf:loss", true, "inferred/system", "its name says that something was lost"),
        ("name", "lab", true, "user/intended", "inherited from /ex-twamp:c: in site.json"),
        ("name", "ietf:oam", true, "inferred/system", "on the module ex-twamp"),
    ] {
        let all = model.tags().explain(&instance(&model, &format!("/ex-twamp:c/{leaf}")));
        let one = all.iter().find(|each| each.tag == tag).unwrap();
        assert!(
            one.holds == holds && format!("{}/{}", one.origin, one.nmda_origin) == origin && one.why.contains(why),
            "{one:?}"
        );
    }
}

#[test]
fn an_operators_rules_add_to_the_built_in_ones() {
    let rules = r#"words.spoilt = "widget*, @lost"
        node = [{ why = "ours", name = "@spoilt", not-name = "^rx", kind = "state", points = { loss = 9, "user:spoilt" = 1 } }]
        module = [{ why = "ours", namespace = "^urn ex", points = { "vendor:ex" = 1 } }]"#;
    assert_eq!(matching(&inferred(PROBES, rules, &[]), "loss and user:spoilt and vendor:ex"), "widgets");
}

#[test]
fn a_bad_rule_is_refused_with_its_place_and_a_suggestion() {
    for (text, expected) in [
        ("[[nodes]]", "line 1, column 3: unknown section \"nodes\"; did you mean \"node\"?"),
        ("[[node]]\nnmae = 'x'", "line 2, column 1: unknown field \"nmae\"; did you mean \"name\"?"),
        ("[[node]]\nname = '@losst'", "did you mean \"lost\"?"),
        ("[[node]]\nname = 'Rx'", "only small letters"),
        ("[[node]]\nname = '.. x'", "is not a phrase"),
        ("[[node]]\npoints = { los = 1 }", "did you mean \"loss\"?"),
        ("[[node]]\npoints = { loss = 1.5 }", "a small whole number"),
        ("[[module]]\nunits = 'x'", "unknown field"),
        ("[[node]]\nname = 'x'", "needs why and points"),
        ("[[node]", "line 1"),
    ] {
        let error = Rules::built_in().add("mine.toml", text).unwrap_err().to_string();
        assert!(error.starts_with("mine.toml: ") && error.contains(expected), "{error}");
    }
}
