use serde_json::{Value as Json, json};

use crate::support::*;

/// Writes the data of a device with two ports in the bundle bond0, and a third port in no bundle.
fn write_device(site: &Site, name: &str, errors: [Option<u32>; 3]) {
    let port = |(index, errors): (usize, Option<u32>)| {
        let upper: &[_] = if index < 2 { &["bond0"] } else { &[] };
        Some(
            json!({"name": format!("eth{index}"), "higher-layer-if": upper, "speed": "1000", "statistics": {"in-errors": errors?}}),
        )
    };
    let bond = json!({"name": "bond0", "type": "iana-if-type:ieee8023adLag"});
    let entries: Vec<_> = errors.into_iter().enumerate().filter_map(port).chain([bond]).collect();
    site.write(&format!("{name}.json"), json!({"ietf-interfaces:interfaces": {"interface": entries}}).to_string());
}

fn start(site: &Site, aggregates: &[(&str, &str)]) -> Broker {
    write_device(site, "r1", [Some(1), Some(2), Some(4)]);
    write_device(site, "r2", [Some(10), Some(20), Some(u32::MAX)]);
    let aggregates = aggregates.iter().map(|(name, rest)| format!("[[aggregate]]\nname = '{name}'\n{rest}\n"));
    site.serve(&(LAB.replace("lab", "r1") + &LAB.replace("lab", "r2") + &aggregates.collect::<String>()))
}

/// Waits until the aggregate has the expected groups, each written as "name value sources".
fn expect(watch: &mut Process, expected: &[&str]) {
    let mut groups = Vec::new();
    let is_reached = (0..300).any(|_| {
        let event = watch.event_named("push-update");
        let line = |group: &Json| format!("{} {} {}", group["name"], group["value"], group["sources"]).replace('"', "");
        groups = event.fields["datastore-contents"]["tagpush-aggregates:aggregate"]["group"]
            .as_array()
            .into_iter()
            .flatten()
            .map(line)
            .collect();
        groups == expected
    });
    assert!(is_reached, "{groups:?} never became {expected:?}");
}

fn watch(broker: &Broker, aggregate: &str) -> Process {
    broker.watch(&["agg", "--device", aggregate, "--period", "100ms"])
}

#[test]
fn each_function_and_grouping_combines_what_it_should() {
    let site = Site::new();
    let cases: [(_, _, &[_]); 5] = [
        ("bundles", "group-by = ['bundle']", &["device=r1,bundle=bond0 3 2", "device=r2,bundle=bond0 30 2"]),
        ("least", "group-by = ['key:name']\nfunction = 'min'", &["name=eth0 1 2", "name=eth1 2 2", "name=eth2 4 2"]),
        (
            "most",
            "group-by = ['device', 'node']\nfunction = 'max'",
            &["device=r1,node=in-errors 4 3", "device=r2,node=in-errors 4294967295 3"],
        ),
        ("mean", "devices = ['r1']\nfunction = 'mean'", &["all 2.333333 3"]),
        ("count", "function = 'count'", &["all 6 6"]),
    ];
    let entries = cases.map(|(name, rest, _)| (name, format!("tags = 'loss'\n{rest}")));
    let broker = start(&site, &entries.each_ref().map(|(name, rest)| (*name, rest.as_str())));
    for (name, _, expected) in &cases {
        expect(&mut watch(&broker, name), expected);
    }
    let tags = |device| succeed(&mut broker.command(&["tags", "agg and path('//value')", "--device", device]));
    assert!(tags("bundles").contains("ietf:agg ietf:counter ietf:loss ietf:metric\n"));
    assert!(tags("mean").contains("ietf:agg ietf:loss ietf:metric ietf:summary\n"));
}

#[test]
fn a_sum_goes_on_through_a_wrap_a_reset_and_members_that_come_and_go() {
    let site = Site::new();
    let broker = start(&site, &[("all", "tags = 'loss'\ndevices = ['r2']")]);
    let mut watch = watch(&broker, "all");
    expect(&mut watch, &["all 4294967325 3"]);
    for (errors, expected) in [
        ([Some(10), Some(20), Some(4)], "all 4294967330 3"),
        ([Some(1), Some(20), Some(4)], "all 4294967331 3"),
        ([Some(1), None, Some(4)], "all 4294967331 2"),
        ([Some(3), Some(9000), Some(4)], "all 4294967333 3"),
    ] {
        write_device(&site, "r2", errors);
        expect(&mut watch, &[expected]);
    }
}

#[test]
fn groups_by_tag_follow_live_changes() {
    let site = Site::new();
    let broker = start(&site, &[("customers", "tags = 'loss'\ndevices = ['r1']\ngroup-by = ['tag:user:customer*']")]);
    let mut watch = watch(&broker, "customers");
    for (port, tag, expected) in [
        ("eth0", "user:customer1", &["tag=user:customer1 1 1"][..]),
        ("eth2", "user:customer2", &["tag=user:customer1 1 1", "tag=user:customer2 4 1"]),
        ("eth2", "user:customer1", &["tag=user:customer1 1 2", "tag=user:customer2 4 1"]),
    ] {
        succeed(&mut broker.command(&["tag", "add", &format!("/if:interfaces/interface[name='{port}']"), tag]));
        expect(&mut watch, expected);
    }
}

#[test]
fn mistakes_in_an_aggregate_are_named() {
    let site = Site::new();
    for (rest, expected) in [
        ("name = 'lab'\ntags = 'loss'", "a device is already named \"lab\""),
        ("name = 'a'\ntags = 'los'", "did you mean \"ietf:loss\"?"),
        ("name = 'a'\ntags = 'loss'\nfunction = 'avg'", "mean"),
        ("name = 'a'\ntags = 'loss'\ngroup-by = ['bundel']", "did you mean \"bundle\"?"),
        ("name = 'a'\ntags = 'loss'\ngroup-by = ['key:ip']", "no leaf that the query selects has a \"key:ip\""),
    ] {
        let (status, _, errors) =
            run(&mut tagpush(&["check", "--config", &site.write("t.toml", format!("{LAB}[[aggregate]]\n{rest}"))]));
        assert!(status == 2 && errors.contains(expected), "{errors}");
    }
}
