//! Tests RESTCONF, with curl as the client.

use serde_json::json;

use crate::support::netconf::xml;
use crate::support::restconf::Restconf;
use crate::support::*;

const INTERFACE: &str = "data/ietf-interfaces:interfaces/interface";
const LISTS: &str = "data/ietf-netconf-acm:nacm";

#[test]
fn resources_are_found_and_read_in_both_encodings() {
    let site = Site::new();
    site.write("lab.json", interfaces([0, 5]).to_string().replace("eth1", "a/b,c"));
    let broker = site.serve(LAB);
    let client = Restconf::new(&broker, "");
    assert!(client.request("/.well-known/host-meta", &[]).body.contains("href=\"/restconf\""));
    assert_eq!(client.get("").json()["ietf-restconf:restconf"]["yang-library-version"], "2019-01-04");
    assert_eq!(
        client.get("operations").json()["ietf-restconf:operations"]["ietf-yang-push:resync-subscription"],
        json!([null])
    );
    let whole = client.get("data").json()["ietf-restconf:data"].take();
    assert!(
        ["ietf-interfaces:interfaces", "ietf-yang-library:modules-state", "ietf-restconf-monitoring:restconf-state"]
            .iter()
            .all(|name| whole[name].is_object())
    );
    for (path, expected) in [
        (format!("{INTERFACE}=a%2Fb%2Cc/statistics/in-errors"), json!({"ietf-interfaces:in-errors": 5})),
        (format!("{INTERFACE}?depth=1"), json!({"ietf-interfaces:interface": [{"name": "a/b,c"}, {"name": "eth0"}]})),
        (
            format!("{INTERFACE}=eth0?tag-query=loss+and+counter&device=lab"),
            json!({"ietf-interfaces:interface": [{"name": "eth0", "statistics": {"in-errors": 0}}]}),
        ),
        (
            "ds/ietf-datastores:operational/ietf-netconf-acm:nacm/read-default?with-origin".into(),
            json!({"ietf-netconf-acm:read-default": "permit", "@ietf-netconf-acm:read-default": {"ietf-origin:origin": "ietf-origin:default"}}),
        ),
        ("ds/ietf-datastores:running".into(), json!({"ietf-restconf:data": {}})),
    ] {
        assert_eq!(client.get(&path).json(), expected, "{path}");
    }
    assert!(!client.get(&format!("{INTERFACE}=eth0?content=config")).body.contains("statistics"));
    let as_xml = |path| {
        client.request(
            &format!("/restconf/{INTERFACE}{path}"),
            &["-H", "Accept: application/yang-data+json;q=0.1, application/yang-data+xml"],
        )
    };
    assert_eq!(
        as_xml("=eth0/description").body.trim(),
        xml("<description xmlns='@ietf-interfaces'>Zürich &lt;1&gt;</description>").replace('\'', "\"")
    );
    assert_eq!(as_xml("").status, 400);

    for (path, options, expected) in [
        (format!("{INTERFACE}=eth9"), &[][..], "404 invalid-value"),
        (format!("{INTERFACE}/name"), &[], "400 invalid-value"),
        ("data/ietf-interfaces:interface".into(), &[], "404 invalid-value"),
        ("data?depth=0".into(), &[], "400 invalid-value"),
        ("data?fields=a".into(), &[], "400 invalid-value"),
        ("ds/ietf-datastores:startup".into(), &[], "404 invalid-value"),
        ("data".into(), &["-H", "Accept: text/html"], "406 invalid-value"),
        ("data".into(), &["-H", "Host: example.com"], "403 access-denied"),
        ("data".into(), &["-d", "{}"], "415 invalid-value"),
        (format!("{INTERFACE}=eth0"), &["-X", "DELETE"], "405 operation-not-supported"),
        ("operations/ietf-yang-push:resync-subscription".into(), &[], "405 operation-not-supported"),
        (INTERFACE.into(), &["-X", "OPTIONS"], "200"),
        (INTERFACE.into(), &["--head"], "200"),
    ] {
        assert_eq!(client.request(&format!("/restconf/{path}"), options).result_code(), expected, "{path} {options:?}");
    }
}

#[test]
fn each_method_edits_as_rfc_8040_says() {
    let broker = Site::new().into_broker(LAB);
    let client = Restconf::new(&broker, "");
    let list = |name| json!({"ietf-netconf-acm:rule-list": [{"name": name}]}).to_string();
    let created = client.send("POST", LISTS, list("a b"));
    assert_eq!((created.status, created.field("location")), (201, &*format!("/restconf/{LISTS}/rule-list=a%20b")));
    let stale = format!("If-Match: {}", client.get(LISTS).field("etag"));
    for (method, path, body, outcome, expected) in [
        ("POST", "", list("a b"), "409 data-exists", "a b"),
        ("POST", "?insert=first", list("b"), "201", "b,a b"),
        (
            "PUT",
            "/rule-list=c?insert=after&point=%2Fietf-netconf-acm%3Anacm%2Frule-list%3Db",
            list("c"),
            "201",
            "b,c,a b",
        ),
        (
            "PUT",
            "/rule-list=c",
            xml("<rule-list xmlns='@ietf-netconf-acm'><name>c</name></rule-list>"),
            "204",
            "b,c,a b",
        ),
        ("PUT", "/rule-list=c", list("d"), "400 invalid-value", "b,c,a b"),
        ("PUT", "/rule-list=c", "{".into(), "400 malformed-message", "b,c,a b"),
        ("PATCH", "/rule-list=d", list("d"), "404 invalid-value", "b,c,a b"),
        ("PATCH", "", json!({"ietf-netconf-acm:nacm": {"rule-list": [{"name": "d"}]}}).to_string(), "204", "b,c,a b,d"),
        ("DELETE", "/rule-list=a%20b", String::new(), "204", "b,c,d"),
        ("DELETE", "/rule-list=a%20b", String::new(), "404 invalid-value", "b,c,d"),
        (
            "PUT",
            "/denied-operations",
            json!({"ietf-netconf-acm:denied-operations": 0}).to_string(),
            "405 operation-not-supported",
            "b,c,d",
        ),
    ] {
        let reply = client.send(method, &format!("{LISTS}{path}"), body);
        let lists = client.get(&format!("{LISTS}/rule-list")).json()["ietf-netconf-acm:rule-list"].take();
        let names: Vec<_> = lists.as_array().unwrap().iter().map(|list| list["name"].as_str().unwrap()).collect();
        assert_eq!((&*reply.result_code(), &*names.join(",")), (outcome, expected), "{method} {path}: {reply:?}");
    }
    assert_eq!(client.request(&format!("/restconf/{LISTS}"), &["-X", "DELETE", "-H", &stale]).status, 412);
    assert_eq!(client.send("PATCH", "ds/ietf-datastores:operational", json!({"ietf-restconf:data": {}})).status, 405);
    assert_eq!(client.send("PUT", "ds/ietf-datastores:running", json!({"ietf-restconf:data": {}})).status, 204);
    assert_eq!(client.get(&format!("{LISTS}?content=config")).status, 404);
}

#[test]
fn a_subscription_is_served_as_events_over_tls() {
    let site = Site::new();
    let key = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let certificate = site.write("cert.pem", key.cert.pem());
    site.write("key.pem", key.signing_key.serialize_pem());
    let listen = "[listen]\ngrpc = '127.0.0.1:0'\nhttp = { address = '127.0.0.1:0', tls = { cert = 'cert.pem', key = 'key.pem' } }";
    let broker = site.serve(&format!("{LAB}{}{}{listen}", user("ann", ""), user("bob", "")));
    let [ann, bob] = ["ann", "bob"].map(|name| {
        let plain = Restconf::new(&broker, name);
        Restconf {
            root: plain.root.replace("http", "https"),
            options: [plain.options, vec!["--cacert".into(), certificate.clone()]].concat(),
        }
    });
    let refused = ann.establish(json!({"ietf-yang-push:periodic": {"period": 0}}));
    assert_eq!(refused.result_code(), "400 invalid-value ietf-yang-push:period-unsupported");
    assert_eq!(
        refused.json()["ietf-restconf:errors"]["error"][0]["error-info"],
        json!({"ietf-yang-push:establish-subscription-datastore-error-info": {"period-hint": 1}})
    );

    let mut events = ann.subscribe(json!({"tagpush:tag-query": "loss", "ietf-yang-push:on-change": {}}));
    assert_eq!(events.next().interfaces()[0]["statistics"], json!({"in-errors": 0}));
    let (uri, id) = (format!("subscriptions/{}", events.id), json!({"id": events.id}));
    assert_eq!([ann.get(&uri).status, bob.get(&uri).status], [409, 404]);
    assert_eq!(
        bob.call("ietf-subscribed-notifications:delete-subscription", id.clone()).result_code(),
        "404 invalid-value ietf-subscribed-notifications:no-such-subscription"
    );
    site.set_errors([2]);
    assert_eq!(events.next().edits(), ["replace interface=eth0/statistics/in-errors 2"]);
    let change = json!({"id": events.id, "ietf-yang-push:datastore": "ietf-datastores:operational", "ietf-yang-push:periodic": {"period": 1000}});
    assert_eq!(ann.call("ietf-subscribed-notifications:modify-subscription", change).status, 200);
    assert_eq!(
        events.next().fields["ietf-restconf-subscribed-notifications:uri"],
        format!("{}/restconf/{uri}", ann.root)
    );
    assert_eq!(
        ann.call("ietf-yang-push:resync-subscription", id.clone()).result_code(),
        "501 operation-not-supported ietf-yang-push:on-change-sync-unsupported"
    );
    assert_eq!(ann.call("ietf-subscribed-notifications:delete-subscription", id).status, 200);
    assert_eq!(events.process.wait(), 0);

    let mut dropped = ann.subscribe(json!({"ietf-yang-push:on-change": {}}));
    dropped.next();
    drop(dropped);
    eventually("the subscription went with its connection", || {
        (ann.get("data/ietf-subscribed-notifications:subscriptions").status == 404).then_some(())
    });
}

#[test]
fn preconditions_defaults_and_the_loose_samples_of_rfc_8650_are_honoured() {
    let broker = Site::new().into_broker(LAB);
    let client = Restconf::new(&broker, "");
    let put = |condition| {
        let body = r#"{"ietf-netconf-acm:group": [{"name": "g"}]}"#;
        let options = ["-X", "PUT", "-H", "Content-Type: application/json", "-H", condition, "-d", body];
        client.request("/restconf/data/ietf-netconf-acm:nacm/groups/group=g", &options).status
    };
    assert_eq!(["If-Match: *", "If-None-Match: *", "If-None-Match: *", "If-Match: *"].map(put), [412, 201, 412, 204]);
    assert_eq!(
        client.get("data/ietf-netconf-acm:nacm/enable-nacm").json(),
        json!({"ietf-netconf-acm:enable-nacm": true})
    );
    assert_eq!(client.get("data?depth=1").json(), json!({"ietf-restconf:data": {}}));

    let events = client.subscribe(json!({"stream": "NETCONF", "stream-xpath-filter": "/tagpush-events:device-lost/"}));
    let change =
        json!({"id": events.id, "stream": "NETCONF", "stream-subtree-filter": {"/tagpush-events:device-back": {}}});
    assert_eq!(client.call("ietf-subscribed-notifications:modify-subscription", change).result_code(), "200");
    let body = json!({"delete-subscription": {"id": events.id.to_string()}});
    assert_eq!(
        client.send("POST", "operations/ietf-subscribed-notifications:delete-subscription", body).result_code(),
        "200"
    );
}
