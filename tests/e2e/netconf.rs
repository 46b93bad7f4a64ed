//! Tests sessions, reads and subscriptions over NETCONF, with ncclient and OpenSSH.

use std::io::Write;
use std::process::{Command, Stdio};

use serde_json::json;

use crate::support::netconf::*;
use crate::support::*;

const LOSS: &str = "<t:tag-query>loss</t:tag-query><yp:on-change/>";

#[test]
fn ncclient_runs_the_examples_of_the_node_tags_drafts() {
    let site = Site::new();
    site.write(
        "tunnels.yang",
        "module example-tunnel-pm { namespace urn:example:tunnel-pm; prefix tp; import ietf-yang-types { prefix yang; }
         list tunnel-svc { key name; leaf name { type string; } leaf packet-loss { type yang:counter64; config false; } } }",
    );
    let mut data = interfaces([3]);
    data["example-tunnel-pm:tunnel-svc"] =
        json!([{"name": "Zürich", "packet-loss": "7"}, {"name": "Bern", "packet-loss": "8"}]);
    site.write("lab.json", data.to_string());
    let key = site.new_ssh_key("ops");
    let user = "[[user]]\nname = 'ops'\npassword = '${SECRET}'\nauthorized-keys = 'ops.pub'\nrole = 'admin'";
    let mut broker = site.serve(&format!("{LAB}yang = ['tunnels.yang']\n{user}"));
    let port = broker.netconf.as_ref().unwrap().rsplit(':').next().unwrap();
    assert_eq!(succeed(Command::new("python3").arg(project("tests/e2e/story.py")).args([port, &key])), "the end\n");
    assert!(broker.process.log_after("login failed").contains("user=ops") && !broker.process.logged.contains("wrong"));
}

#[test]
fn the_host_key_is_kept_and_only_an_authorized_key_gets_in() {
    let site = Site::new();
    let (good, bad) = (site.new_ssh_key("good"), site.new_ssh_key("bad"));
    let settings = format!(
        "{LAB}[[user]]\nname = 'ops'\nauthorized-keys = ['{}']",
        std::fs::read_to_string(format!("{good}.pub")).unwrap().trim()
    );
    let known = format!("UserKnownHostsFile={}", site.path("known"));
    for checking in ["StrictHostKeyChecking=accept-new", "StrictHostKeyChecking=yes"] {
        let mut broker = site.serve(&settings);
        let options = ["-o", &known, "-o", checking, "-o", "HostKeyAlias=tagpush", "-i"];
        Netconf::start(&mut ssh(&broker, "ops", &[&options[..], &[&good]].concat())).running();
        for (user, key) in [("ops", &bad), ("other", &good)] {
            assert!(run(&mut ssh(&broker, user, &["-i", key])).2.contains("Permission denied"));
            broker.process.log_after("login failed");
        }
    }
    let mode =
        std::os::unix::fs::MetadataExt::mode(&std::fs::metadata(site.path("state/ssh_host_ed25519_key")).unwrap());
    assert_eq!(mode & 0o777, 0o600);
}

#[test]
fn pipelined_chunks_after_a_chunked_hello_are_answered_in_order() {
    let site = Site::new();
    site.set_errors(0..200);
    let broker = site.serve(LAB);
    let hello = xml(
        "<hello xmlns='@nc'><capabilities><capability>urn:ietf:params:netconf:base:1.1</capability></capabilities></hello>",
    );
    let get = |id| {
        xml(&format!(
            "<rpc xmlns='@nc' xmlns:x='urn:x' x:note='ü&amp;' message-id='{id}'><get><filter><interfaces/></filter></get></rpc>"
        ))
    };
    let messages = [hello].into_iter().chain((0..150).map(get)).chain([request("<get"), request("<close-session/>")]);
    let input: String = messages
        .map(|message| format!("\n#3\n{}\n#{}\n{}\n##\n", &message[..3], message.len() - 3, &message[3..]))
        .collect();
    let mut client = ssh(&broker, "anyone", &[]).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    client.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    let output = client.wait_with_output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    let chunks: Vec<_> = text
        .split_once("]]>]]>")
        .unwrap()
        .1
        .split_terminator("\n##\n")
        .map(|message| message[2..].split_once('\n').unwrap())
        .collect();
    assert!(
        output.status.success()
            && chunks.len() == 152
            && chunks.iter().all(|(size, reply)| *size == reply.len().to_string())
    );
    for (id, (_, reply)) in chunks[..150].iter().enumerate() {
        assert!(
            reply.contains(&format!(r#"message-id="{id}" x:note="ü&amp;" xmlns:x="urn:x">"#))
                && reply.matches("Zürich").count() == 200
        );
    }
    assert!(result_code(chunks[150].1) == "malformed-message" && chunks[150].1.contains(r#"message-id="7""#));
}

#[test]
fn each_bad_request_gets_its_error_and_the_session_goes_on() {
    let broker = Site::new().into_broker(LAB);
    let mut session = Netconf::open(&broker);
    for (message, expected) in [
        (xml("<rpc xmlns='@nc'><get/></rpc>").into_bytes(), "missing-attribute"),
        (format!("<!DOCTYPE rpc [<!ENTITY a 'b'>]>{}", request("<get/>")).into(), "operation-failed"),
        (b"<rpc message-id='\xff'/>".into(), "operation-failed"),
        (b"{\"rpc\": {}}".into(), "operation-failed"),
        (b"<hello/>".into(), "unknown-element"),
    ] {
        session.send(message);
        assert_eq!(result_code(&session.message().unwrap()), expected);
    }
    let (sn, yp) = ("ietf-subscribed-notifications", "ietf-yang-push");
    let periodic = |filter: &str, period| {
        establish(&pushed(&format!("{filter}<yp:periodic><yp:period>{period}</yp:period></yp:periodic>")))
    };
    let xpath = |text| format!("<yp:datastore-xpath-filter>{text}</yp:datastore-xpath-filter>");
    for (operation, expected, part) in [
        (String::new(), "missing-element".into(), ""),
        ("<gett/>".into(), "operation-not-supported".into(), "did you mean \"get\"?"),
        ("<get-data/>".into(), "unknown-namespace".into(), "ietf-netconf-nmda"),
        ("<get><filtre/></get>".into(), "unknown-element".into(), "<bad-element>filtre</bad-element>"),
        ("<get><filter type='sql'/></get>".into(), "bad-attribute".into(), "<bad-attribute>type</bad-attribute>"),
        ("<get><filter type='xpath' select='/a['/></get>".into(), "invalid-value".into(), "never closed"),
        ("<get><filter type='xpath' select='/nobody:a'/></get>".into(), "invalid-value".into(), "nobody"),
        ("<get-config><source><startup/></source></get-config>".into(), "invalid-value".into(), "startup"),
        ("<get-schema xmlns='@ietf-netconf-monitoring'><identifier>ietf-io</identifier></get-schema>".into(), "invalid-value".into(), "ietf-ip"),
        ("<create-subscription xmlns='urn:ietf:params:xml:ns:netconf:notification:1.0'><filter xmlns='@nc'/></create-subscription>".into(), "operation-not-supported".into(), "establish-subscription"),
        (periodic("", "0"), format!("invalid-value {yp}:period-unsupported"), "<period-hint>1</period-hint></establish-subscription-datastore-error-info>"),
        (periodic("", "soon"), "invalid-value".into(), "period cannot be"),
        (periodic(&xpath("/x:y"), "9"), format!("invalid-value {sn}:filter-unsupported"), "<filter-failure-hint>no loaded module"),
        (periodic(&xpath("/if:interfaces/none"), "9"), format!("operation-failed {yp}:unchanging-selection"), "<filter-failure-hint>"),
        (periodic("<yp:selection-filter-ref>none</yp:selection-filter-ref>", "9"), format!("invalid-value {sn}:filter-unsupported"), "none"),
        (periodic("<t:device>lob</t:device>", "9"), format!("invalid-value {sn}:filter-unsupported"), "did you mean \"lab\"?"),
        (periodic("<encoding>encode-json</encoding>", "9"), format!("invalid-value {sn}:encoding-unsupported"), ""),
        (periodic("<dscp>10</dscp>", "9"), format!("invalid-value {sn}:dscp-unavailable"), ""),
        (periodic("<stream>NETCONF</stream>", "9"), "bad-element".into(), ""),
        (periodic("", "9").replace("ds:operational", "ds:startup"), format!("invalid-value {yp}:datastore-not-subscribable"), ""),
        (establish(&pushed("")), "missing-element".into(), "periodic or on-change"),
        (establish(&pushed("<yp:on-change><yp:excluded-change>x</yp:excluded-change></yp:on-change>")), format!("operation-not-supported {yp}:cant-exclude"), ""),
        (establish("<stream>NETCONF</stream><stream-xpath-filter>/x:y</stream-xpath-filter>"), format!("invalid-value {sn}:filter-unsupported"), "stream-error-info"),
        (format!("<delete-subscription xmlns='@{sn}'><id>5</id></delete-subscription>"), format!("invalid-value {sn}:no-such-subscription"), ""),
        (format!("<resync-subscription xmlns='@{yp}'><id>5</id></resync-subscription>"), format!("invalid-value {yp}:no-such-subscription-resync"), ""),
    ] {
        let reply = session.rpc(&operation);
        assert!(result_code(&reply) == expected && reply.contains(part), "{operation}\n{reply}");
    }
    let counts = session.select("/ncm:netconf-state/statistics");
    assert_eq!([texts(&counts, "in-bad-rpcs"), texts(&counts, "out-rpc-errors")], [["5"], ["30"]]);
}

#[test]
fn filters_depths_origins_and_defaults_shape_a_read() {
    let site = Site::new();
    let mut data = interfaces([0, 5]);
    let [first, second] = [0, 1].map(|index| format!("/ietf-interfaces:interfaces/interface/{index}"));
    data.pointer_mut(&first).unwrap()["enabled"] = true.into();
    data.pointer_mut(&second).unwrap()["description"] = "it's \"b\"".into();
    site.write("lab.json", data.to_string().replace("Zürich", "\\b"));
    let broker = site.serve(LAB);
    let mut session = Netconf::open(&broker);
    let subtree =
        |inner| format!("<subtree-filter><interfaces xmlns='@ietf-interfaces'>{inner}</interfaces></subtree-filter>");
    let of_first = |rest| format!("<xpath-filter>/if:interfaces/interface[name='eth0']</xpath-filter>{rest}");
    for (parameters, expected) in [
        (subtree("<interface><name/></interface>"), "interfaces interface name=eth0 interface name=eth1"),
        (
            subtree("<interface><name>eth1</name><statistics><in-errors/></statistics></interface>"),
            "interfaces interface name=eth1 statistics in-errors=5",
        ),
        (
            subtree("<interface><description>it's \"b\"</description><name/></interface>"),
            "interfaces interface name=eth1 description=it's \"b\"",
        ),
        (
            subtree(
                "<interface><type xmlns:x='@iana-if-type'>x:ethernetCsmacd</type><enabled>true</enabled><name/></interface>",
            ),
            "interfaces interface name=eth0 type=iana-if-type:ethernetCsmacd enabled=true",
        ),
        (subtree("<interface><name>none</name></interface>"), ""),
        (subtree("<interface a='b'/>"), ""),
        ("<subtree-filter/>".into(), ""),
        ("<subtree-filter><interfaces xmlns='urn:other'/></subtree-filter>".into(), ""),
        (
            "<xpath-filter>//in-errors[. > 1]</xpath-filter>".into(),
            "interfaces interface name=eth1 statistics in-errors=5",
        ),
        ("<xpath-filter>/if:interfaces</xpath-filter><max-depth>1</max-depth>".into(), "interfaces"),
        (
            "<xpath-filter>/if:interfaces/interface</xpath-filter><max-depth>1</max-depth>".into(),
            "interfaces interface name=eth0 interface name=eth1",
        ),
        (
            of_first("<max-depth>2</max-depth>"),
            "interfaces interface name=eth0 type=iana-if-type:ethernetCsmacd enabled=true statistics",
        ),
        (
            of_first("<config-filter>true</config-filter><with-defaults>trim</with-defaults>"),
            "interfaces interface name=eth0 type=iana-if-type:ethernetCsmacd",
        ),
        (of_first("<config-filter>true</config-filter><origin-filter>or:intended</origin-filter>"), ""),
        (
            of_first("<tag-query xmlns='@tagpush'>loss</tag-query>"),
            "interfaces interface name=eth0 statistics in-errors=0",
        ),
        (
            "<xpath-filter>/nacm:nacm/read-default | //interface[name='eth1']/name</xpath-filter>".into(),
            "nacm read-default=permit interfaces interface name=eth1",
        ),
    ] {
        assert_eq!(outline(&session.get_data(&parameters)), expected, "{parameters}");
    }
    let state = outline(&session.get_data(&of_first("<config-filter>false</config-filter>")));
    assert!(
        state.starts_with("interfaces interface name=eth0 statistics")
            && state.contains("in-octets=18446744073709551615"),
        "{state}"
    );

    assert_eq!(result_code(&session.edit(&node_tag("", "user:mine"))), "ok");
    let tags =
        "<xpath-filter>//ietf-data-node-tags:data-node[ni-id='/ietf-interfaces:interfaces/interface']</xpath-filter>";
    let with_origins = session.get_data(&format!("{tags}<with-origin/>"));
    assert!(
        with_origins.contains(r#"or:origin="or:system">ietf:object</tag><tag>user:mine<"#)
            && with_origins.contains("or:intended"),
        "{with_origins}"
    );
    assert_eq!(
        texts(&session.get_data(&format!("{tags}<negated-origin-filter>or:system</negated-origin-filter>")), "tag"),
        ["user:mine"]
    );
    let defaults = |mode| {
        format!(
            "<get-config><source><running/></source><filter><nacm/></filter><with-defaults xmlns='@ietf-netconf-with-defaults'>{mode}</with-defaults></get-config>"
        )
    };
    assert_eq!(outline(&session.ask(&defaults("explicit"))), "");
    assert!(session.ask(&defaults("report-all-tagged")).contains(r#"wd:default="true">deny</write-default>"#));
}

/// Returns a short outline of the elements within `<data>`, in order.
fn outline(reply: &str) -> String {
    let elements = reply.split('<').skip(3).filter(|part| !part.starts_with('/')).map(|part| {
        let (name, text) = (part.split([' ', '>']).next().unwrap(), part.split_once('>').unwrap().1);
        if text.is_empty() { name.into() } else { format!("{name}={text}") }
    });
    elements.collect::<Vec<_>>().join(" ")
}

#[test]
fn a_subscription_belongs_to_its_session_and_each_reply_comes_first() {
    let site = Site::new();
    let mut broker = site.serve(&format!("{LAB}{}", LAB.replace("name = 'lab'", "name = 'twin'")));
    let (mut session, mut other) = (Netconf::open(&broker), Netconf::open(&broker));
    let with_id = |name: &str, module, id: &str, rest| {
        format!(
            "<{name}-subscription xmlns='@ietf-{module}' xmlns:t='@tagpush'><id>{id}</id>{rest}</{name}-subscription>"
        )
    };
    let (sn, mut ids) = ("subscribed-notifications", Vec::new());
    for _ in 0..20 {
        session.send(request(&establish(&pushed(LOSS))));
    }
    for _ in 0..40 {
        let message = session.message().unwrap();
        let id = texts(&message, "id")[0].to_owned();
        assert_eq!(message.starts_with("<rpc-reply"), !ids.contains(&id), "{message}");
        ids.extend((!ids.contains(&id)).then_some(id));
    }
    let id = ids.pop().unwrap();
    for id in &ids {
        session.ask(&with_id("delete", sn, id, ""));
    }
    assert!(result_code(&other.rpc(&with_id("delete", sn, &id, ""))).ends_with("no-such-subscription"));

    site.set_errors([4]);
    assert_eq!(texts(&session.notification(), "in-errors"), ["4"]);
    session.ask(&with_id("resync", "yang-push", &id, ""));
    assert!(session.notification().contains("<push-update"));
    session.send(request(&with_id("modify", sn, &id, "<t:device>*</t:device>")));
    // The device that the subscription already had is not affected.
    let after = [(); 3].map(|()| session.message().unwrap());
    assert!(
        after[0].contains("<ok/>")
            && after[1].contains("subscription-modified")
            && texts(&after[2], "device") == ["twin"],
        "{after:?}"
    );
    assert_eq!(texts(&other.select(&format!("/sn:subscriptions/subscription[id={id}]")), "sent-event-records"), ["4"]);

    other.ask(&with_id("kill", sn, &id, ""));
    assert!(session.notification().contains("subscription-terminated"));
    other.subscribe(&pushed(LOSS));
    drop(other);
    eventually("the subscription went with its session", || {
        texts(&session.select("/sn:subscriptions"), "id").is_empty().then_some(())
    });
    session.subscribe(&pushed(LOSS));
    broker.process.signal("TERM");
    session.notification_with("subscription-terminated");
    assert_eq!((session.message(), broker.process.wait()), (None, 0));
}

#[test]
fn the_stream_tells_of_sessions_edits_and_devices_and_replays_them() {
    let site = Site::new();
    let broker = site.serve(LAB);
    let (mut listener, stream) = (Netconf::open(&broker), |rest: &str| format!("<stream>NETCONF</stream>{rest}"));
    listener.subscribe(&stream(""));
    let mut other = Netconf::open(&broker);
    other.ask(&edit(&node_tag("[i:name='eth0']", "user:x")));
    listener.ask(&format!("<kill-session><session-id>{}</session-id></kill-session>", other.id()));
    assert_eq!(other.message(), None);
    site.write("lab.json", "{");
    let mut live: Vec<_> = (0..4).map(|_| listener.notification()).collect();
    site.set_errors([1]);
    live.push(listener.notification());
    for (event, part) in live.iter().zip([
        "<netconf-session-start",
        "<operation>create</operation>",
        "killed</termination-reason>",
        "<device-lost",
        "<device-back",
    ]) {
        assert!(event.contains(part), "{event}");
    }

    let replay = "<replay-start-time>2001-01-01T00:00:00Z</replay-start-time>";
    for (filter, expected) in [
        ("<stream-xpath-filter>/ncn:netconf-config-change | /events:*</stream-xpath-filter>", &[1, 3, 4][..]),
        ("<stream-xpath-filter>//termination-reason = 'killed' or count(//edit) > 0</stream-xpath-filter>", &[1, 2]),
        (
            "<stream-subtree-filter><device-back xmlns='@tagpush-events'><device>lab</device></device-back></stream-subtree-filter>",
            &[4],
        ),
    ] {
        assert!(
            listener.ask(&establish(&stream(&format!("{filter}{replay}")))).contains("<replay-start-time-revision")
        );
        for &position in expected {
            assert_eq!(listener.notification(), live[position], "{filter}");
        }
        assert!(listener.notification().contains("<replay-completed"), "{filter}");
    }
    listener.subscribe(&stream(&format!("{replay}<stop-time>{}</stop-time>", texts(&live[0], "eventTime")[0])));
    let past = [(); 4].map(|()| listener.notification());
    assert!(
        past[1] == live[0] && past[2].contains("<replay-completed") && past[3].contains("<subscription-completed"),
        "{past:?}"
    );
}

#[test]
fn the_brokers_own_data_can_be_subscribed_to_in_both_datastores() {
    let broker = Site::new().into_broker(LAB);
    let mut session = Netconf::open(&broker);
    session.subscribe(&pushed("<yp:on-change/>").replace("operational", "running"));
    assert!(session.notification().contains("<datastore-contents></datastore-contents>"));
    session.ask(&edit(&node_tag("", "user:x")));
    assert_eq!(texts(&session.notification(), "target"), ["/ietf-module-tags:module-tags/module=ietf-interfaces"]);

    session.subscribe(&pushed(
        "<yp:datastore-xpath-filter>/netconf-state/sessions</yp:datastore-xpath-filter><yp:on-change/>",
    ));
    let first = session.notification();
    assert!(
        texts(&first, "session-id") == [session.id()] && !first.contains("in-rpcs") && !first.contains("incomplete"),
        "{first}"
    );
    let other = Netconf::open(&broker);
    assert_eq!(texts(&session.notification(), "session-id"), [other.id()]);
    session.subscribe(&pushed("<yp:datastore-xpath-filter>/ncm:netconf-state/statistics</yp:datastore-xpath-filter><yp:periodic><yp:period>5</yp:period></yp:periodic>"));
    session.running();
    session.notification_with("<in-rpcs>5</in-rpcs>");
}

#[test]
fn an_xpath_must_give_nodes_and_is_told_back_with_every_prefix() {
    let broker = Site::new().into_broker(LAB);
    let mut session = Netconf::open(&broker);
    assert_eq!(texts(&session.select("/if:interfaces/interface/name/text()"), "name"), ["eth0"]);
    for other in ["count(/if:interfaces/interface)", "/if:interfaces/* = 1", "/if:interfaces or /if:interfaces"] {
        assert_eq!(
            result_code(&session.rpc(&format!("<get><filter type='xpath' select='{other}'/></get>"))),
            "invalid-value"
        );
    }
    let filter = "<yp:datastore-xpath-filter>/if:interfaces/interface[description]</yp:datastore-xpath-filter>";
    let id = session.subscribe(&pushed("<yp:on-change/>"));
    session.ask(&format!("<modify-subscription xmlns='@ietf-subscribed-notifications' xmlns:yp='@ietf-yang-push'><id>{id}</id>{filter}</modify-subscription>"));
    let modified = std::iter::repeat_with(|| session.notification()).find(|event| event.contains("-modified")).unwrap();
    assert!(modified.contains("/ietf-interfaces:interface[ietf-interfaces:description]"), "{modified}");
}
