//! Tests with the examples of RFC 8819 and of the node-tags drafts, including their departures from strict syntax.

use super::*;

const TUNNELS: &str = "module example-tunnel-pm { yang-version 1.1; namespace urn:example:tunnel-pm; prefix tp;
    import ietf-yang-types { prefix yang; } import ietf-data-node-tags { prefix ntags; }
    list tunnel-svc { key name; ntags:opm-tag ietf:object;
      leaf name { type string; ntags:opm-tag ietf:property; }
      leaf create-time { type yang:date-and-time; ntags:opm-tag ietf:property; }
      leaf modified-time { type yang:date-and-time; ntags:opm-tag ietf:property; }
      leaf avg-latency { type yang:gauge64; METRIC ntags:metric-type ietf:delay; }
      leaf packet-loss { type yang:counter64; METRIC ntags:metric-type ietf:loss; }
      leaf min-latency { type yang:gauge64; METRIC ntags:metric-type ietf:delay; }
      leaf max-latency { type yang:gauge64; METRIC ntags:metric-type ietf:delay; } } }";

fn tunnels() -> String {
    TUNNELS.replace("METRIC", "ntags:opm-tag ietf:metric; ntags:multi-source-tag ietf:non-agg;")
}

fn xml_file(modules: &str) -> Arc<TagFile> {
    let tree = format!("<module-tags xmlns='urn:ietf:params:xml:ns:yang:ietf-module-tags'>{modules}</module-tags>");
    let reply = format!("<nc:data xmlns:nc='urn:ietf:params:xml:ns:netconf:base:1.0'>{tree}</nc:data>");
    TagFile::parse("sample.xml", &reply, &Default::default()).unwrap().into()
}

fn node_tags(module: &str, entries: &[(&str, &[&str])]) -> String {
    let entry = |(path, tags): &(&str, &[&str])| {
        let tags: String = tags.iter().map(|tag| format!("<tag>{tag}</tag>")).collect();
        format!("<data-node><ni-id>\n  {path}\n</ni-id>{tags}</data-node>")
    };
    let entries: String = entries.iter().map(entry).collect();
    let namespace = "urn:ietf:params:xml:ns:yang:ietf-data-node-tags";
    format!("<module><name>{module}</name><data-node-tags xmlns='{namespace}'>{entries}</data-node-tags></module>")
}

#[test]
fn the_tunnel_module_means_the_same_in_both_revisions() {
    let first = tunnels().replace("data-node-tags", "data-object-tags").replace("metric-type ietf:", "metric-group ");
    for text in [tunnels(), first] {
        let model = model(&[text]);
        assert_eq!(matching(&model, "object"), "tunnel-svc");
        assert_eq!(matching(&model, "opm=property"), "name create-time modified-time");
        assert_eq!(matching(&model, "metric and delay and non-agg"), "avg-latency min-latency max-latency");
        assert_eq!(xpath(&model, "metric-group=loss"), "/example-tunnel-pm:tunnel-svc/packet-loss");
    }
}

#[test]
fn two_customers_tag_their_own_tunnels() {
    let entries: [(_, &[_]); 2] = [
        ("/tp:tunnel-svc[name='foo']/tp:packet-loss", &["user:customer1_example_com", "ietf:critical"]),
        ("/tp:tunnel-svc[name='bar']/tp:modified-time", &["user:customer2_example_com"]),
    ];
    let model = tagged_model(&[tunnels()], &[xml_file(&node_tags("example-tunnel-pm", &entries))]);
    let loss_of_foo = "/example-tunnel-pm:tunnel-svc[name='foo']/packet-loss";
    assert_eq!([xpath(&model, "user:customer1* and loss"), xpath(&model, "critical")], [loss_of_foo; 2]);
    assert_eq!(xpath(&model, "user:customer2_example_com"), "/example-tunnel-pm:tunnel-svc[name='bar']/modified-time");
    assert_eq!(tags_of(&model, loss_of_foo), "critical loss metric non-agg user:customer1_example_com");
    assert_eq!(tags_of(&model, "/tp:tunnel-svc[name='bar']/packet-loss"), "loss metric non-agg");
}

#[test]
fn the_tags_of_interfaces_lead_to_the_sample_subscription() {
    let in_errors = "/if:interfaces/if:interface/if:statistics/if:in-errors";
    let of_interfaces: [(_, &[_]); 3] = [
        ("/if:interfaces/if:interface", &["ietf:object"]),
        ("/if:interfaces/if:interface/if:last-change", &["ietf:property"]),
        (in_errors, &["ietf:metric", "ietf:loss", "ietf:non-agg"]),
    ];
    let of_ip: [(_, &[_]); 2] = [
        ("/if:interfaces/if:interface/ip:ipv4", &["ietf:object"]),
        ("/if:interfaces/if:interface/ip:ipv4/ip:mtu", &["ietf:metric", "ietf:non-agg"]),
    ];
    let file = xml_file(&(node_tags("ietf-interfaces", &of_interfaces) + &node_tags("ietf-ip", &of_ip)));
    let model = Model::load(&ModuleSet::with_interfaces(Vec::new()), None, &[file], &Default::default()).unwrap();
    let built_in = interfaces_model();
    assert_eq!(model.tags().unresolved, []);
    for (path, tags) in of_interfaces.into_iter().chain(of_ip) {
        assert!(tags.iter().all(|tag| built_in.tags().has_tag(built_in.schema.find(path).unwrap(), tag)), "{path}");
    }
    let compile = |filter: Filter| filter.compile(&model.schema, &model.tags()).unwrap().selection;
    let as_printed =
        compile(Filter::xpath(&format!("\n  {in_errors}\n"), Prefixes::default(), &Default::default()).unwrap());
    assert_eq!(
        as_printed,
        compile(Filter::tags("loss and path('/if:interfaces//in-errors')", &Default::default()).unwrap())
    );
}

#[test]
fn modules_have_tags_from_their_text_and_from_configuration_less_the_masks() {
    let stated = "import ietf-module-tags { prefix tags; } tags:module-tag ietf:network-element-class;
        tags:module-tag ietf:sdo-defined-class; tags:module-tag ietf:protocol;";
    let modules = ["bfd", "isis", "ssh-server"]
        .map(|name| module(&format!("ietf-{name}"), &format!("{stated} leaf {name} {{ type empty; }}")));
    let file = xml_file(
        "<module><name>ietf-bfd</name><tag>ietf:oam</tag></module>
         <module><name>ietf-isis</name><tag>ietf:routing</tag><masked-tag>vendor:absent</masked-tag></module>
         <module><name>ietf-ssh-server</name><tag>ietf:system-management</tag><masked-tag>ietf:protocol</masked-tag></module>",
    );
    let model = tagged_model(&modules, &[file]);
    for (query, expected) in [
        ("network-element-class and sdo-defined-class", "bfd isis ssh-server"),
        ("protocol", "bfd isis"),
        ("oam", "bfd"),
        ("routing or system-management", "isis ssh-server"),
    ] {
        assert_eq!(matching(&model, query), expected, "{query}");
    }
}

#[test]
fn an_extended_tag_keeps_its_type_and_its_further_leaves() {
    let extension = module(
        "urgency",
        "import ietf-module-tags { prefix tags; } identity critical { base t:other-data-property; }
         augment /tags:module-tags/tags:module/t:data-node-tags/t:data-node {
           when 'derived-from-or-self(t:extended-tag-type, \"urgency:critical\")'; leaf value { type string; } }",
    );
    let further = "<extended-tag-type xmlns:u='urn:urgency'> u:critical </extended-tag-type><value xmlns='urn:urgency'>page</value>";
    let entry = node_tags("example-tunnel-pm", &[("/tp:tunnel-svc/tp:packet-loss", &["user:watch"])]);
    let model =
        tagged_model(&[tunnels(), extension], &[xml_file(&entry.replace("</tag>", &format!("</tag>{further}")))]);
    let trees = [Tree::default()];
    let mut document = Document::new(&trees);
    let path = instance(&model, "/tp:tunnel-svc/packet-loss");
    document.add_effective(&model.tags(), [&path], false);
    let written = &document.into_json()["ietf-module-tags:module-tags"]["module"][0]["ietf-data-node-tags:data-node-tags"]
        ["data-node"][0];
    assert_eq!(
        (&written["extended-tag-type"], &written["urgency:value"]),
        (&json!("urgency:critical"), &json!("page"))
    );
    assert!(
        model.tags().explain(&path).iter().any(|each| each.tag == "user:watch" && each.why.ends_with("value page"))
    );
}
