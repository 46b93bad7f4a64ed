//! Tests edits and locks of the running datastore.

use crate::support::netconf::*;
use crate::support::*;

fn filters(inner: &str) -> String {
    format!("<filters xmlns='@ietf-subscribed-notifications'>{inner}</filters>")
}

fn selection_filter(attributes: &str, name: &str, inner: &str) -> String {
    format!(
        "<selection-filter xmlns='@ietf-yang-push' xmlns:t='@tagpush' {attributes}><filter-id>{name}</filter-id>{inner}</selection-filter>"
    )
}

fn receivers(attributes: &str, name: &str, inner: &str) -> String {
    format!("<receivers xmlns='@tagpush'><receiver {attributes}><name>{name}</name>{inner}</receiver></receivers>")
}

fn subscriptions(attributes: &str, id: u32, inner: &str) -> String {
    let namespaces = "xmlns='@ietf-subscribed-notifications' xmlns:yp='@ietf-yang-push' xmlns:t='@tagpush'";
    format!(
        "<subscriptions {namespaces}><subscription {attributes}><id>{id}</id>{inner}</subscription></subscriptions>"
    )
}

fn to(name: &str) -> String {
    format!("<receivers><receiver><name>{name}</name></receiver></receivers>")
}

fn plain_text_to(address: &str) -> String {
    format!("<address>{address}</address><tls><enabled>false</enabled></tls>")
}

#[test]
fn every_operation_of_an_edit_does_what_rfc_6241_says() {
    let broker = Site::new().into_broker(LAB);
    let mut session = Netconf::open(&broker);
    let lists =
        |inner: &str| format!("<nacm xmlns='@ietf-netconf-acm' xmlns:y='urn:ietf:params:xml:ns:yang:1'>{inner}</nacm>");
    let list =
        |attributes, name, groups| lists(&format!("<rule-list {attributes}><name>{name}</name>{groups}</rule-list>"));
    let with_default = |operation, config: String| {
        edit(&config).replace("</target>", &format!("</target><default-operation>{operation}</default-operation>"))
    };
    for (operation, outcome, expected) in [
        (edit(&list("nc:operation='create'", "a", "<group>x</group>")), "ok", "a x"),
        (edit(&list("nc:operation='create'", "a", "")), "data-exists", "a x"),
        (edit(&list("", "a", "<group>y</group>")), "ok", "a x y"),
        (edit(&list("", "a", "<group nc:operation='delete'>x</group>")), "ok", "a y"),
        (edit(&list("nc:operation='replace'", "a", "<group>z</group>")), "ok", "a z"),
        (edit(&list("y:insert='first'", "b", "")), "ok", "b a z"),
        (edit(&list("y:insert='after' y:key=\"[name='b']\"", "c", "")), "ok", "b c a z"),
        (edit(&list("y:insert='before' y:key=\"[name='b']\"", "a", "")), "ok", "a b c z"),
        (edit(&list("y:insert='before' y:key=\"[name='q']\"", "a", "")), "bad-attribute missing-instance", "a b c z"),
        (
            edit(&(list("nc:operation='delete'", "a", "") + &list("nc:operation='delete'", "q", ""))),
            "data-missing",
            "a b c z",
        ),
        (edit(&(list("nc:operation='remove'", "a", "") + &list("nc:operation='remove'", "q", ""))), "ok", "b c"),
        (with_default("none", list("", "q", "")), "data-missing", "b c"),
        (with_default("none", list("", "b", "<group>ignored</group>")), "data-missing", "b c"),
        (with_default("none", list("", "b", "<group nc:operation='create'>g</group>")), "ok", "b c g"),
        (edit(&list("", "t", "")).replace("</target>", "</target><test-option>test-only</test-option>"), "ok", "b c g"),
        (
            format!(
                "<validate><source><config>{}</config></source></validate>",
                list("", "v", "<rule><name>r</name></rule>")
            ),
            "missing-element",
            "b c g",
        ),
        (with_default("replace", list("", "r", "")), "ok", "r"),
        ("<copy-config><target><running/></target><source><config/></source></copy-config>".into(), "ok", ""),
    ] {
        let (reply, running) = (session.rpc(&operation), session.running());
        let found = [texts(&running, "name"), texts(&running, "group")].concat().join(" ");
        assert_eq!((&*result_code(&reply), &*found), (outcome, expected), "{operation}\n{reply}");
    }
    for filter in ["<t:tag-query>loss</t:tag-query>", "<datastore-xpath-filter>/if:interfaces</datastore-xpath-filter>"]
    {
        session.ask(&edit(&filters(&selection_filter("", "f", filter))));
    }
    assert!(!session.running().contains("tag-query"), "one case of a choice takes the place of another");
}

#[test]
fn a_bad_edit_gets_the_right_error_and_changes_nothing() {
    let site = Site::new();
    site.write("tags.xml", xml(&node_tag("", "user:fixed")));
    let broker = site.serve(&format!("tag-files = ['tags.xml']\n{}", dial_out(&free_address(), LOSS_ON_CHANGE)));
    let mut session = Netconf::open(&broker);
    let before = session.running();
    assert_eq!(
        [texts(&before, "tag"), texts(&before, "tag-query"), texts(&before, "protocol")],
        [["user:fixed"], ["loss"], ["grpc"]]
    );
    let nacm = |inner: &str| format!("<nacm xmlns='@ietf-netconf-acm'>{inner}</nacm>");
    let rule = |inner| {
        nacm(&format!("<rule-list><name>l</name><rule><name>r</name><action>deny</action>{inner}</rule></rule-list>"))
    };
    let entry = |inner: &str| subscriptions("", 9, &pushed(&format!("<yp:on-change/>{inner}")));
    for (config, expected, part) in [
        (
            "<interfaces xmlns='@ietf-interfaces'/>".into(),
            "operation-not-supported",
            "data of a device, which is read-only",
        ),
        ("<nacm xmlns='urn:other'/>".into(), "unknown-namespace", "<bad-namespace>urn:other"),
        (nacm("<read-defualt>deny</read-defualt>"), "unknown-element", "did you mean \"read-default\"?"),
        (nacm("<read-default>maybe</read-default>"), "invalid-value", "ietf-netconf-acm:read-default</error-path>"),
        (nacm("<denied-operations>0</denied-operations>"), "invalid-value", "this is state"),
        (nacm("<groups><group/></groups>"), "missing-element", "<bad-element>name"),
        (nacm("<groups><group><name>*</name></group></groups>"), "invalid-value", "pattern"),
        (nacm("<groups nc:operation='erase'/>"), "bad-attribute", "erase"),
        (rule("<path>/if:interfaces/interfce</path>"), "invalid-value", "did you mean \"interface\"?"),
        (rule("<path>/</path><rpc-name>get</rpc-name>"), "bad-element", "does not go with"),
        (node_tag("/i:description", "ietf:metric"), "invalid-value", "mask ietf:property"),
        (
            filters(&selection_filter("", "f", "<t:tag-query>loss and</t:tag-query>")),
            "invalid-value ietf-subscribed-notifications:filter-unsupported",
            "the filter \"f\"",
        ),
        (receivers("", "r", "<address>nowhere</address>"), "invalid-value", "host and port"),
        (receivers("", "r", ""), "missing-element", "address"),
        (entry(""), "operation-failed too-few-elements", ""),
        (entry(&to("c2")), "data-missing instance-required", "did you mean \"c1\"?"),
        (
            entry(&format!("<yp:selection-filter-ref>f</yp:selection-filter-ref>{}", to("c1"))),
            "data-missing instance-required",
            "",
        ),
        (
            entry(&format!("<t:tag-query>los</t:tag-query>{}", to("c1"))),
            "invalid-value ietf-subscribed-notifications:filter-unsupported",
            "ietf:loss",
        ),
        (subscriptions("nc:operation='delete'", 1, ""), "operation-not-supported", "from the settings file"),
        (subscriptions("", 1, "<purpose>mine</purpose>"), "operation-not-supported", "from the settings file"),
        (receivers("", "c1", "<address>127.0.0.1:9</address>"), "operation-not-supported", "from the settings file"),
        (
            "<module-tags xmlns='@ietf-module-tags' nc:operation='delete'/>".into(),
            "operation-not-supported",
            "from the settings file",
        ),
    ] {
        let reply = session.edit(&(filters(&selection_filter("", "harmless", "")) + &config));
        assert!(result_code(&reply) == expected && reply.contains(part), "{config}\n{reply}");
    }
    let whole =
        before.split_once("<data").unwrap().1.split_once('>').unwrap().1.trim_end_matches("</data></rpc-reply>");
    session.ask(&format!(
        "<copy-config><target><running/></target><source><config>{whole}</config></source></copy-config>"
    ));
    assert!(session.running() == before && !std::fs::exists(site.path("state/running.json")).unwrap());

    session.ask(&edit(&node_tag("", "user:live")));
    let stored = std::fs::read_to_string(site.path("state/running.json")).unwrap();
    assert!(stored.contains("user:live") && !stored.contains("user:fixed") && !stored.contains("c1"), "{stored}");
}

#[test]
fn a_configured_subscription_follows_its_entry_and_outlives_a_kill() {
    let site = Site::new();
    let ((mut first, address), (mut second, other_address)) =
        (collector("127.0.0.1:0", &[]), collector("127.0.0.1:0", &[]));
    let mut broker = site.serve(LAB);
    let mut session = Netconf::open(&broker);
    let subtree = "<datastore-subtree-filter><interfaces xmlns='@ietf-interfaces'><interface><type xmlns:x='@iana-if-type'>x:ethernetCsmacd</type><description/></interface></interfaces></datastore-subtree-filter>";
    let terms = pushed(&format!("<yp:selection-filter-ref>f</yp:selection-filter-ref><yp:on-change/>{}", to("a")));
    session.ask(&edit(
        &(filters(&selection_filter("", "f", "<t:tag-query>loss</t:tag-query>"))
            + &receivers("", "a", &plain_text_to(&address))
            + &subscriptions("", 1, &terms)),
    ));
    assert_eq!(first.event().name, "subscription-started");
    assert_eq!(first.event().interfaces()[0]["statistics"]["in-errors"], 0);
    session.subscribe(&terms.replace(&to("a"), ""));

    session.ask(&edit(&(receivers("", "b", &plain_text_to(&other_address)) + &subscriptions("", 1, &to("b")))));
    assert_eq!(second.event().name, "subscription-started");
    session.ask(&edit(&filters(&selection_filter("", "f", subtree))));
    assert_eq!([first.event().name, first.event().name], ["subscription-modified", "push-change-update"]);
    session.notification_with("subscription-modified");
    session.ask(&edit(
        &(receivers("nc:operation='delete'", "b", "")
            + &subscriptions("", 1, &to("b").replace("<receiver>", "<receiver nc:operation='delete'>"))),
    ));
    second.event_named("subscription-terminated");

    broker.process.signal("KILL");
    broker.process.wait();
    let broker = site.serve(&dial_out(&free_address(), LOSS_ON_CHANGE));
    assert_eq!(first.event_named("push-update").interfaces()[0]["description"], "Zürich <1>");
    let mut session = Netconf::open(&broker);
    let state = session.select("/sn:subscriptions");
    assert_eq!(
        [texts(&state, "id"), texts(&state, "state")],
        [["1", "2"], ["active", "connecting"]],
        "the settings take the next id"
    );

    session.subscribe(&terms.replace(&to("a"), ""));
    assert_eq!(
        result_code(&session.edit(&filters(&selection_filter("nc:operation='delete'", "f", "")))),
        "data-missing instance-required"
    );
    session.ask(&edit(
        &(filters(&selection_filter("nc:operation='delete'", "f", ""))
            + &subscriptions("nc:operation='delete'", 1, "")),
    ));
    first.event_named("subscription-terminated");
    session.notification_with("filter-unavailable");
}

#[test]
fn what_a_restart_has_made_invalid_is_kept_and_shown() {
    let site = Site::new();
    site.write("state/running.json", std::fs::read(project("tests/fixtures/running-1-whole.json")).unwrap());
    let broker = site.serve(LAB);
    assert!(broker.process.logged.contains("not in force") && broker.status().contains("no device matches \"gone\""));
    let mut session = Netconf::open(&broker);
    assert_eq!(
        texts(&session.select("/sn:subscriptions"), "configured-subscription-state"),
        ["valid", "invalid", "valid"]
    );
    let stored =
        || std::fs::read_to_string(site.path("state/running.json")).unwrap().parse::<serde_json::Value>().unwrap();
    let before = stored();
    for attributes in ["", "nc:operation='delete'"] {
        session.ask(&edit(&filters(&selection_filter(attributes, "brief", ""))));
    }
    assert_eq!(stored(), before);
}

#[test]
fn a_lock_holds_against_every_front_end_and_goes_with_its_session() {
    let broker = Site::new().into_broker(LAB);
    let (mut holder, mut other) = (Netconf::open(&broker), Netconf::open(&broker));
    let (lock, unlock) = (
        "<lock><target><running/></target></lock>",
        "<unlock><target><datastore xmlns='@ietf-netconf-nmda'>ds:running</datastore></target></unlock>",
    );
    holder.ask(lock);
    holder.ask(&edit(&node_tag("", "x")));
    let denied = other.rpc(lock);
    assert_eq!((result_code(&denied), texts(&denied, "session-id")), ("lock-denied".into(), vec![&*holder.id()]));
    assert_eq!(
        [result_code(&other.edit(&node_tag("", "y"))), result_code(&other.rpc(unlock))],
        ["in-use", "operation-failed"]
    );
    assert!(run(&mut broker.command(&["tag", "add", "ietf-ip", "y"])).2.contains("has locked"));
    assert_eq!(
        restconf::Restconf::new(&broker, "").request("/restconf/data/module-tags", &["-X", "DELETE"]).result_code(),
        "409 in-use"
    );
    assert_eq!(texts(&other.select("//locks"), "locked-by-session"), [holder.id()]);
    holder.ask("<close-session/>");
    assert_eq!(holder.message(), None);
    other.ask(lock);
    other.ask(unlock);
}
