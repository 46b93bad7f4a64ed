//! Tests tag files, live changes of tags, and inference on real modules.

use std::process::Command;

use serde_json::{Value as Json, json};

use crate::support::*;

const INTERFACE: &str = "/ietf-interfaces:interfaces/interface";

#[test]
fn a_live_change_reaches_a_collector_and_outlives_a_kill() {
    let site = Site::new();
    site.set_errors([1, 2]);
    let (mut collector, address) = collector("127.0.0.1:0", &[]);
    let settings = dial_out(&address, "tags = 'user:gold and loss'\non-change = true");
    let mut broker = site.serve(&settings);
    assert_eq!(collector.event_named("push-update").fields["datastore-contents"], json!({}));

    succeed(&mut broker.command(&["tag", "add", &format!("{INTERFACE}[name='eth1']"), "user:gold"]));
    let modified = collector.event();
    assert!(
        modified.name == "subscription-modified" && modified.fields.to_string().contains("[name='eth1']"),
        "{modified:?}"
    );
    assert_eq!(collector.event().edits(), [r#"create interface=eth1 [{"name":"eth1","statistics":{"in-errors":2}}]"#]);

    succeed(&mut broker.command(&["tag", "add", &format!("{INTERFACE}[name='eth0']"), "user:gold"]));
    broker.process.signal("KILL");
    broker.process.wait();
    let broker = site.serve(&settings);
    collector.event_named("subscription-started");
    assert_eq!(collector.event().interfaces().len(), 2);

    succeed(&mut broker.command(&["tag", "mask", &format!("{INTERFACE}[name='eth0']/statistics"), "ietf:loss"]));
    assert_eq!(collector.event_named("push-change-update").edits(), ["delete interface=eth0"]);
    let why =
        succeed(&mut broker.command(&["tags", "--explain", &format!("{INTERFACE}[name='eth0']/statistics/in-errors")]));
    assert!(
        why.contains(&format!("masked at {INTERFACE}[name='eth0']/statistics in the running configuration")),
        "{why}"
    );
    let (status, _, errors) =
        run(&mut broker.command(&["tag", "add", &format!("{INTERFACE}/description"), "ietf:metric"]));
    assert!(status == 2 && errors.contains("mask ietf:property"), "{status} {errors}");
}

#[test]
fn a_running_configuration_of_format_1_opens_whole() {
    let (site, fixture) = (Site::new(), std::fs::read_to_string(project("tests/fixtures/running-1.json")).unwrap());
    let path = site.write("kept/running.json", &fixture);
    let broker = site.serve(&format!("state-dir = 'kept'\n{LAB}"));
    assert!(broker.process.logged.contains("unresolved /absent:node"));
    let query = "\"user:gold customer\" and user:ports and not sdo-defined-class and loss and path('//in-discards | //in-errors')";
    let xpath = succeed(&mut broker.command(&["tags", query, "--format", "xpath"]));
    assert_eq!(xpath.trim(), format!("{INTERFACE}[name='eth0']/statistics/in-errors"));
    for action in ["add", "remove"] {
        succeed(&mut broker.command(&["tag", action, INTERFACE, "user:brief"]));
    }
    assert_eq!(std::fs::read_to_string(path).unwrap().parse::<Json>().unwrap(), fixture.parse::<Json>().unwrap());
}

const MODULE: &str = "module m { yang-version 1.1; namespace urn:m; prefix m;
    import ietf-module-tags { prefix tags; } import ietf-data-node-tags { prefix t; }
    identity critical { base t:other-data-property; }
    augment /tags:module-tags/tags:module/t:data-node-tags/t:data-node {
      when 'derived-from-or-self(t:extended-tag-type, \"m:critical\")'; leaf value { type string; } }
    list port { key name; config false; leaf name { type string; }
      leaf drops { type uint64; description \"Paquets rejetés\"; } leaf rtt { type uint32; } } }\n";

const SITE_TAGS: &str = "<instance-data-set xmlns='urn:ietf:params:xml:ns:yang:ietf-yang-instance-data'>
  <name>site</name><content-data><module-tags xmlns='urn:ietf:params:xml:ns:yang:ietf-module-tags'>
  <module><name>m</name><tag>user:mine</tag><masked-tag>ietf:oam</masked-tag>
    <data-node-tags xmlns='urn:ietf:params:xml:ns:yang:ietf-data-node-tags' xmlns:p='urn:m'>
      <data-node><ni-id>/p:port[p:name='Zürich']</ni-id><tag>user:café</tag></data-node>
      <data-node><ni-id>/p:port[p:name='Zürich']/p:drops</ni-id><masked-tag>ietf:loss</masked-tag></data-node>
      <data-node><ni-id>/p:port/p:rtt</ni-id><tag>user:watch</tag>
        <extended-tag-type>p:critical</extended-tag-type><p:value>page</p:value></data-node>
    </data-node-tags></module></module-tags></content-data></instance-data-set>\n";

#[test]
fn instance_data_in_every_tree_is_read_back_by_us_and_by_yanglint() {
    let site = Site::new();
    let (module, site_tags) = (site.write("m.yang", MODULE), site.write("site.xml", SITE_TAGS));
    let tags = |arguments: &[&str]| succeed(tagpush(&["tags", "--yang", &module]).args(arguments));
    let views = |arguments: &[&str]| {
        ["user:mine and user:café", "loss", "metric and not user:watch"]
            .map(|query| tags(&[&[query, "--format", "xpath"], arguments].concat()))
    };
    let expected = views(&["--tag-file", &site_tags]);
    assert_eq!(expected[1].trim(), "/m:port[name!='Zürich']/drops");
    for (flags, modules) in [
        (&[][..], &[][..]),
        (&["--revision-00"], &["ietf-data-object-tags"]),
        (&["--state"], &["ietf-module-tags-state", "ietf-data-node-tags-state"]),
        (&["--state", "--revision-00"], &["ietf-module-tags-state", "ietf-data-object-tags-state"]),
    ] {
        let written =
            site.write("all.json", tags(&[&["--tag-file", &site_tags, "--format", "instance-data"], flags].concat()));
        let mut yanglint = Command::new("yanglint");
        yanglint.args(["-ii", "--present", "-t", "data", "-f", "xml", "-p"]).arg(project("yang"));
        yanglint.args(modules.iter().map(|name| project(&format!("yang/{name}.yang")))).args([&module, &written]);
        let as_xml = succeed(&mut yanglint);
        assert_eq!(as_xml.contains(">page</value>"), flags.is_empty());
        for file in [written, site.write("all.xml", as_xml)] {
            assert_eq!(views(&["--no-infer", "--tag-file", &file]), expected, "{flags:?} {file}");
        }
    }
}

#[test]
fn files_mean_the_same_however_they_were_saved() {
    let encodings: [fn(&str) -> Vec<u8>; 5] = [
        |text| text.into(),
        |text| format!("\u{feff}{}", text.replace('\n', "\r\n")).into(),
        |text| format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.replace('\n', "\r\n").encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| text.chars().map(|character| character as u8).collect(),
    ];
    let settings = format!(
        "# Réseau\ntag-files = ['site.xml']\ninference-rules = ['rules.toml']\n{LAB}yang = ['m.yang']\n{LISTEN}"
    );
    let files = [
        ("m.yang", MODULE),
        ("site.xml", SITE_TAGS),
        ("rules.toml", "[[node]]\nwhy = 'en français'\ndescription = 'rejetés'\npoints = { 'user:fr' = 1 }\n"),
        (
            "lab.json",
            "{\"m:port\": [\n{\"name\": \"Zürich\", \"drops\": \"7\", \"rtt\": 1}, {\"name\": \"Bern\", \"drops\": \"8\"}]}\n",
        ),
        ("tagpush.toml", &settings),
    ];
    for (index, encode) in encodings.into_iter().enumerate() {
        let site = Site::new();
        for (name, text) in &files {
            site.write(name, encode(text));
        }
        let broker = site.start();
        let contents = &broker.watch(&["user:café and user:fr"]).event().fields["datastore-contents"];
        assert_eq!(*contents, json!({"m:port": [{"name": "Zürich", "drops": "7"}]}), "encoding {index}");
        assert_eq!(
            broker.process.logged.matches("read as Latin-1").count(),
            if index == 4 { files.len() } else { 0 },
            "{}",
            broker.process.logged
        );
    }
}

#[test]
fn the_score_counts_agreement_by_class() {
    let site = Site::new();
    site.write("b/m.yang", MODULE);
    let rows = [
        "bundle path opm kind group",
        "b /m:port/drops metric counter loss",
        "b /m:port/rtt metric counter -",
        "b /m:gone property - -",
    ];
    let labels = site.write("labels.tsv", rows.join("\n").replace(' ', "\t"));
    let (status, table, warnings) = run(&mut tagpush(&["score", &labels]));
    let row = |class| {
        table.lines().find(|line| line.starts_with(class)).unwrap().split_whitespace().collect::<Vec<_>>().join(" ")
    };
    assert_eq!([row("counter"), row("delay")], ["counter 2 1.000 0.500 0.667", "delay 0 0.000 - 0.000"]);
    assert!(status == 0 && warnings.contains("line 4 is left out"), "{warnings}");
    assert!(succeed(&mut tagpush(&["score", &labels, "--misses"])).starts_with("/m:port/rtt\n"));
}

#[test]
#[ignore = "needs TAGPUSH_CORPUS"]
fn inference_holds_its_scores_on_the_corpus() {
    let table = succeed(tagpush(&["score"]).arg(corpus("labels.tsv")));
    let scores: Vec<f64> =
        table.lines().skip(1).map(|line| line.rsplit(' ').next().unwrap().parse().unwrap()).collect();
    assert!(scores.len() == 8 && scores.iter().all(|&f1| f1 >= 0.95), "{table}");
}
