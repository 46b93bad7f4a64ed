//! Tests per-node capabilities and metadata.

use serde_json::{Value as Json, json};

use crate::support::netconf::*;
use crate::support::restconf::Restconf;
use crate::support::*;

const INTERFACE: &str = "/ietf-interfaces:interfaces/interface";
const MODULE: &str = "ietf-system-node-metadata";

const ROUTER: &str = "<instance-data-set xmlns='@ietf-yang-instance-data'><name>router</name><content-data>
  <system-capabilities xmlns='@ietf-system-capabilities' xmlns:i='@ietf-interfaces' xmlns:m='@ietf-system-node-metadata' xmlns:n='@ietf-notification-capabilities'>
    <datastore-capabilities><datastore xmlns:d='@ietf-datastores'>d:operational</datastore>
      <per-node-capabilities><node-selector>/i:interfaces/i:interface/i:statistics/i:in-errors</node-selector>
        <m:minimum-observable-period>95000000</m:minimum-observable-period></per-node-capabilities>
      <per-node-capabilities><node-selector>/i:interfaces/i:interface/i:statistics</node-selector>
        <m:minimum-observable-period>30000000000</m:minimum-observable-period>
        <n:subscription-capabilities><n:on-change-supported/></n:subscription-capabilities></per-node-capabilities>
      <per-node-capabilities><node-selector>/i:interfaces/i:interface[i:name='eth1']</node-selector>
        <n:subscription-capabilities><n:minimum-dampening-period>50</n:minimum-dampening-period></n:subscription-capabilities></per-node-capabilities>
      <per-node-capabilities><node-selector>/i:interfaces/i:interface/i:oper-status</node-selector>
        <m:related-node>/i:interfaces/i:interface/i:enabled</m:related-node></per-node-capabilities>
    </datastore-capabilities></system-capabilities></content-data></instance-data-set>";

fn listed(broker: &Broker, arguments: &[&str]) -> Json {
    succeed(broker.command(&["metadata", "--format", "json"]).args(arguments)).parse().unwrap()
}

#[test]
fn a_routers_metadata_acts_on_subscriptions_and_survives_an_export() {
    let site = Site::new();
    site.write("router.xml", xml(ROUTER));
    let settings = |file| format!("{LAB}metadata = ['{file}']\n{}", LAB.replace("name = 'lab'", "name = 'plain'"));
    let broker = site.serve(&settings("router.xml"));
    site.write("exported.json", succeed(&mut broker.command(&["metadata", "--format", "instance-data"])));
    let copy = site.serve(&format!("state-dir = 'other'\n{}", settings("exported.json")));
    assert_eq!(listed(&copy, &[]), listed(&broker, &[]));
    for broker in [&broker, &copy] {
        let mut session = Netconf::open(broker);
        let periodic = |period| format!("<yp:periodic><yp:period>{period}</yp:period></yp:periodic>");
        for (query, terms, expected) in [
            ("counter", periodic(2999), "period-unsupported 3000"),
            ("counter", periodic(3000), "ok"),
            ("counter", periodic(100) + "<t:device>plain</t:device>", "ok"),
            ("counter", periodic(100) + "<t:device>*</t:device>", "period-unsupported 3000"),
            ("path('//in-errors')", periodic(9), "period-unsupported 10"),
            ("counter and path('/if:interfaces')", "<yp:on-change/>".into(), "on-change-unsupported"),
            ("property", "<yp:on-change/>".into(), "period-unsupported 50"),
        ] {
            let reply = session.rpc(&establish(&pushed(&format!("<t:tag-query>{query}</t:tag-query>{terms}"))));
            assert!(
                [vec![&*result_code(&reply)], texts(&reply, "period-hint")].concat().join(" ").ends_with(expected),
                "{query} {terms}: {reply}"
            );
        }
        let id = session.subscribe(&pushed(
            "<yp:datastore-xpath-filter>//interface[name='eth0']</yp:datastore-xpath-filter><yp:on-change/>",
        ));
        let update = session.notification_with(&id);
        assert!(update.contains("<description>") && !update.contains("statistics"), "{update}");
    }
    let slow = format!(
        "{}{}",
        settings("router.xml"),
        subscription("s", "tags = 'counter'\nperiod = '10s'") + &receiver("c1", "127.0.0.1:1", "")
    );
    assert!(
        run(&mut tagpush(&["check", "--config", &site.write("slow.toml", slow)]))
            .2
            .contains("period: the period must be at least 30s")
    );
    site.write("router.xml", xml(ROUTER).replace("95000000", "1s"));
    assert!(
        run(&mut tagpush(&["check", "--config", &site.path("slow.toml")]))
            .2
            .contains("router.xml: line 4, column 7: minimum-observable-period cannot be")
    );
}

#[test]
fn both_operations_answer_on_every_front_end() {
    let site = Site::new();
    site.write(
        "old.yang",
        "module old { namespace urn:old; prefix o; container ports { leaf speed { type uint8; } leaf a { type uint8; } }
         container ports-state { config false; leaf speed { type uint8; } leaf b { type uint8; } } }",
    );
    let broker = site.serve("[[device]]\nname = 'host'\nsource = 'host'\nyang = ['old.yang']");
    let (mut session, restconf) = (Netconf::open(&broker), Restconf::new(&broker, ""));
    let in_errors = format!("{INTERFACE}/statistics/in-errors");
    let mut call = |name, path: &str| {
        session.ask(&format!("<{name} xmlns='@{MODULE}'><node-selector>{path}</node-selector></{name}>"))
    };
    let (capabilities, measurement) = ("get-system-node-capabilities", "get-measurement-metadata");
    let output = |name, path: &str| {
        restconf.call(&format!("{MODULE}:{name}"), json!({"node-selector": path})).json()[format!("{MODULE}:output")]
            .take()
    };

    let oid = "1.3.6.1.2.1.2.2.1.14";
    assert_eq!(texts(&call(capabilities, &in_errors), "corresponding-mib-oid"), [oid]);
    assert_eq!(output(capabilities, &in_errors)["node-selector-capability"][0]["corresponding-mib-oid"], oid);
    assert_eq!(listed(&broker, &[&in_errors])[0]["corresponding-mib-oid"], oid);
    assert_eq!(texts(&call(capabilities, "/if:interfaces/interface/statistics"), "node").len(), 15);
    let related = listed(&broker, &[])
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|node| Some(node["related-node"].as_str()?.to_owned()))
        .collect::<Vec<_>>();
    assert_eq!(related, ["/old:ports-state/speed", "/old:ports/speed"]);
    assert!(call(measurement, "/old:ports/speed").contains("<ok/>"), "it has no optimized point");

    assert!(output(measurement, &in_errors).get("active-measurements").is_none());
    let mut watches =
        [broker.watch(&["loss", "--period", "7s"]), broker.watch(&["--xpath", "//description", "--period", "9s"])];
    for watch in &mut watches {
        watch.event();
    }
    let found = output(measurement, &format!("{INTERFACE}[name='lo']/statistics/in-errors"));
    assert_eq!(found["optimized-measurement-point"], format!("{INTERFACE}[name='lo']/statistics"));
    assert_eq!(found["active-measurements"], json!([{"subscribed-measurement-period": "7000000000"}]));
    assert!(found["computed-observable-period"].as_str().unwrap().parse::<u64>().unwrap() >= 10_000_000);
    assert_eq!(texts(&call(measurement, &format!("{INTERFACE}/name")), "subscribed-measurement-period").len(), 2);
    assert_eq!(
        listed(&broker, &[&in_errors, "--measurement"])["subscribed-measurement-periods"],
        json!([7_000_000_000_u64])
    );

    let mut per_node = |inner: &str| {
        let tree = format!(
            "<datastore-capabilities><per-node-capabilities>{inner}</per-node-capabilities></datastore-capabilities>"
        );
        session.get_data(&format!("<subtree-filter><system-capabilities xmlns='@ietf-system-capabilities'>{tree}</system-capabilities></subtree-filter>")).replace("ietf-interfaces:", "")
    };
    assert_eq!(
        texts(&per_node(&format!("<optimized-measurement-point xmlns='@{MODULE}'/>")), "node-selector"),
        ["/interfaces/interface/statistics", "/interfaces/interface"]
    );
    let lost = per_node(
        "<self-describing-capabilities xmlns='@tagpush'><metric-group>loss</metric-group></self-describing-capabilities>",
    );
    assert!(
        texts(&lost, "node-selector").contains(&"/interfaces/interface/statistics/in-errors")
            && texts(&lost, "opm-tag")[0] == "metric"
    );
    assert!(
        per_node("<subscription-capabilities xmlns='@ietf-notification-capabilities'/>")
            .contains("<on-change-supported></on-change-supported>")
    );
}
