//! Tests that one set of users and rules holds on every front end.

use serde_json::{Value as Json, json};

use crate::support::netconf::*;
use crate::support::restconf::Restconf;
use crate::support::*;

const IN_ERRORS: &str = "/if:interfaces/interface/statistics/in-errors";

struct Lab {
    site: Site,
    key: String,
    broker: Broker,
}

impl Lab {
    /// Starts a broker whose devices "lab" and "twin" have eth0 to eth2. The user "gold" is confined to eth1 of "twin".
    fn new() -> Self {
        let site = Site::new();
        site.set_errors([10, 11, 12]);
        site.write(
            "tags.xml",
            xml(&(node_tag("[i:name='eth1']", "user:gold") + &node_tag("[i:name='eth2']", "user:secret"))),
        );
        let key = site.new_ssh_key("key");
        let users = [("root", "role = 'admin'"), ("ann", ""), ("gold", "devices = ['twin']\ntags = 'user:gold'")];
        let users = users.map(|(name, rest)| user(name, &format!("authorized-keys = 'key.pub'\n{rest}"))).concat();
        let broker = site
            .serve(&format!("tag-files = ['tags.xml']\n{LAB}{}{users}", LAB.replace("name = 'lab'", "name = 'twin'")));
        Self { site, key, broker }
    }

    fn netconf(&self, user: &str) -> Netconf {
        Netconf::start(&mut ssh(&self.broker, user, &["-i", &self.key]))
    }

    fn command(&self, user: &str, arguments: &[&str]) -> std::process::Command {
        let mut command = self.broker.command(arguments);
        command.args(["--user", user]).env("TAGPUSH_PASSWORD", "pw");
        command
    }

    fn set_nacm(&self, nacm: Json) {
        let reply = Restconf::new(&self.broker, "root").send(
            "PUT",
            "data/ietf-netconf-acm:nacm",
            json!({"ietf-netconf-acm:nacm": nacm}),
        );
        assert!(reply.status < 300, "{reply:?}");
    }

    fn set_rules(&self, group: &str, rules: Json) {
        self.set_nacm(json!({"groups": {"group": [{"name": "team", "user-name": ["ann"]}]}, "rule-list": [{"name": "l", "group": [group], "rule": rules}]}));
    }

    /// Returns the error counts that an XPath gives this user, and checks that every way of asking gives the same.
    fn errors_seen(&self, user: &str, xpath: &str) -> Vec<u64> {
        let of_json = |contents: &Json| -> Vec<u64> {
            let entries = contents["ietf-interfaces:interfaces"]["interface"].as_array().into_iter().flatten();
            entries.filter_map(|entry| entry["statistics"]["in-errors"].as_u64()).collect()
        };
        let of_xml =
            |text: &str| texts(text, "in-errors").iter().map(|count| count.parse().unwrap()).collect::<Vec<u64>>();
        let (mut netconf, restconf) = (self.netconf(user), Restconf::new(&self.broker, user));
        netconf.subscribe(&pushed(&format!(
            "<yp:datastore-xpath-filter>{xpath}</yp:datastore-xpath-filter><yp:on-change/>"
        )));
        let mut events = restconf.subscribe(
            json!({"ietf-yang-push:datastore-xpath-filter": xpath, "ietf-yang-push:periodic": {"period": 100}}),
        );
        let mut watch = Process::start(&mut self.command(user, &["watch", "--format", "json", "--xpath", xpath]));
        let mut ways = vec![of_xml(&netconf.notification()), of_xml(&netconf.select(xpath))];
        ways.extend([events.next(), watch.event()].map(|event| of_json(&event.fields["datastore-contents"])));
        ways.extend((xpath == IN_ERRORS).then(|| of_json(&restconf.get("data/ietf-interfaces:interfaces").json())));
        assert!(ways.iter().all(|way| *way == ways[0]), "{user} {xpath}: {ways:?}");
        ways.remove(0)
    }
}

#[test]
fn a_confined_user_sees_its_own_interface_and_learns_nothing_else() {
    let lab = Lab::new();
    let mut same_request = lab.netconf("root");
    same_request.subscribe(&pushed(&format!(
        "<yp:datastore-xpath-filter>{IN_ERRORS}</yp:datastore-xpath-filter><t:device>twin</t:device><yp:on-change/>"
    )));
    assert_eq!(lab.errors_seen("ann", IN_ERRORS), [10, 11, 12]);
    assert_eq!(lab.errors_seen("gold", IN_ERRORS), [11]);
    let probe = "/if:interfaces[interface/statistics/in-errors = 12]";
    assert_eq!((lab.errors_seen("ann", probe).len(), lab.errors_seen("gold", probe).len()), (3, 0));

    let mut gold = lab.netconf("gold");
    gold.subscribe("<stream>NETCONF</stream><replay-start-time>2001-01-01T00:00:00Z</replay-start-time>");
    let mut answers = vec![
        gold.ask("<get/>"),
        gold.running(),
        gold.notification(),
        gold.rpc(&establish(&pushed("<t:device>lob</t:device><yp:on-change/>"))),
    ];
    for arguments in [
        &["status"][..],
        &["tags", "--device", "*"],
        &["tags", "*", "--format", "xpath"],
        &["tags", "--format", "instance-data"],
        &["tags", "secrit"],
        &["tags", "--explain", IN_ERRORS],
        &["metadata"],
    ] {
        let (_, output, errors) = run(&mut lab.command("gold", arguments));
        answers.push(output + &errors);
    }
    for answer in answers.iter().map(|answer| answer.replace("available", "")) {
        assert!(["eth0", "eth2", "secret", "lab", "root"].iter().all(|hidden| !answer.contains(hidden)), "{answer}");
    }
    assert!(answers[0].contains("<yang-library") && answers[4].contains("twin"));
    lab.set_rules("*", json!([{"name": "all", "action": "permit"}]));
    assert_eq!(result_code(&gold.edit(&node_tag("", "user:gold"))), "access-denied");
}

#[test]
fn rules_decide_reads_in_their_order() {
    let lab = Lab::new();
    let path = |name: &str| format!("/ietf-interfaces:interfaces/interface[name='{name}']");
    for (group, rules, expected) in [
        ("team", json!([{"name": "1", "path": path("eth1"), "action": "deny"}]), &[10, 12][..]),
        (
            "reader",
            json!([{"name": "1", "path": path("eth1"), "action": "permit"}, {"name": "2", "module-name": "ietf-interfaces", "action": "deny"}]),
            &[11],
        ),
        (
            "*",
            json!([{"name": "1", "tagpush:tag-query": "user:secret", "action": "deny"}, {"name": "2", "path": "/", "tagpush:device": ["twin"], "action": "deny"}]),
            &[10, 11],
        ),
        ("team", json!([{"name": "1", "access-operations": "update", "action": "deny"}]), &[10, 11, 12]),
        ("team", json!([{"name": "1", "path": path("eth0") + "/name", "action": "deny"}]), &[11, 12]),
        ("admin", json!([{"name": "1", "path": path("eth1"), "action": "deny"}]), &[10, 11, 12]),
    ] {
        lab.set_rules(group, rules.clone());
        assert_eq!(lab.errors_seen("ann", IN_ERRORS), expected, "{rules}");
    }
    assert_eq!(lab.errors_seen("root", IN_ERRORS), [10, 12]);
    lab.set_nacm(json!({"read-default": "deny"}));
    assert!(lab.errors_seen("ann", IN_ERRORS).is_empty());
    lab.set_nacm(json!({"read-default": "deny", "enable-nacm": false}));
    assert_eq!([lab.errors_seen("ann", IN_ERRORS).len(), lab.errors_seen("gold", IN_ERRORS).len()], [3, 1]);
    assert!(lab.netconf("root").running().contains("<nacm") && !lab.netconf("ann").ask("<get/>").contains("<nacm"));
}

#[test]
fn a_running_subscription_follows_rules_and_tags() {
    let lab = Lab::new();
    let [mut ann, mut gold] = ["ann", "gold"].map(|user| {
        Process::start(&mut lab.command(user, &["watch", "--format", "json", "--on-change", "--xpath", IN_ERRORS]))
    });
    assert_eq!([ann.event().interfaces().len(), gold.event().interfaces().len()], [3, 1]);
    lab.set_rules("team", json!([{"name": "1", "tagpush:tag-query": "user:secret", "action": "deny"}]));
    assert!(
        !ann.event_named("subscription-modified").fields.to_string().contains("eth2"),
        "what is hidden is not named"
    );
    assert_eq!(ann.event().edits(), ["delete interface=eth2"]);
    lab.site.set_errors([10, 21, 22]);
    for watch in [&mut ann, &mut gold] {
        assert_eq!(watch.event().edits(), ["replace interface=eth1/statistics/in-errors 21"]);
    }
    succeed(&mut lab.command("root", &["tag", "add", "/if:interfaces/interface[name='eth0']", "user:gold"]));
    assert!(gold.event_named("push-change-update").edits()[0].starts_with("create interface=eth0"));
}

#[test]
fn a_reader_changes_only_what_a_rule_allows_and_never_adds_a_receiver() {
    let lab = Lab::new();
    let (mut ann, restconf) = (lab.netconf("ann"), Restconf::new(&lab.broker, "ann"));
    let filter =
        edit("<filters xmlns='@ietf-subscribed-notifications'><stream-filter><name>f</name></stream-filter></filters>");
    let receiver = edit(
        "<receivers xmlns='@tagpush'><receiver><name>r</name><address>127.0.0.1:1</address></receiver></receivers>",
    );
    let kill = "<kill-session><session-id>99</session-id></kill-session>";
    let attempts = [filter, edit(&node_tag("", "user:x")), receiver, kill.into(), "<get/>".into()];
    let mut results =
        || attempts.each_ref().map(|attempt| result_code(&ann.rpc(attempt)).replace("access-", "")).join(" ");
    assert_eq!(results(), "denied denied denied denied ok");
    assert_eq!(
        restconf
            .send("POST", "data", json!({"ietf-module-tags:module-tags": {"module": [{"name": "m"}]}}))
            .result_code(),
        "403 access-denied"
    );
    lab.set_nacm(json!({"write-default": "permit"}));
    assert_eq!(results(), "ok denied denied denied ok");
    assert!(run(&mut lab.command("ann", &["tag", "mask", IN_ERRORS, "ietf:loss"])).2.contains("may not create"));
    lab.set_rules("team", json!([{"name": "1", "rpc-name": "get", "action": "deny"}, {"name": "2", "rpc-name": "establish-subscription", "action": "deny"}, {"name": "3", "action": "permit"}]));
    assert_eq!(results(), "ok ok denied invalid-value denied");
    assert!(ann.rpc("<get/>").contains("/ietf-netconf:rpc/ietf-netconf:get</error-path>"));
    assert!(
        restconf.get("data").status == 403
            && run(&mut lab.command("ann", &["watch", "loss"])).2.contains("may not run establish-subscription")
    );
    assert_eq!(texts(&lab.netconf("root").select("/nacm:nacm"), "denied-operations"), ["6"]);
}

#[test]
fn a_login_is_needed_and_a_failed_one_is_logged_without_its_secret() {
    let mut lab = Lab::new();
    let client = Restconf { options: Vec::new(), ..Restconf::new(&lab.broker, "") };
    assert!(client.get("data").field("www-authenticate").starts_with("Basic"));
    for (credentials, logged) in [("ann:hunter2", "user=ann"), ("hunter2:", "user=(unknown)")] {
        assert_eq!(client.request("/restconf/data", &["-u", credentials]).result_code(), "401 access-denied");
        assert!(lab.broker.process.log_after("login failed").contains(logged));
    }
    assert!(!lab.broker.process.logged.contains("hunter2"));
}

#[test]
fn hidden_configuration_shows_in_no_hint_no_event_and_no_answer_to_a_guess() {
    let lab = Lab::new();
    let (mut ann, mut gold, root) = (lab.netconf("ann"), lab.netconf("gold"), Restconf::new(&lab.broker, "root"));
    ann.subscribe("<stream>NETCONF</stream><stream-xpath-filter>/netconf-config-change</stream-xpath-filter>");
    let group = "/ietf-netconf-acm:nacm/groups/group[name=$USER]";
    lab.set_rules("team", json!([{"name": "hush", "path": group, "access-operations": "create", "action": "permit"}]));
    let filters = json!({"ietf-yang-push:selection-filter": [{"filter-id": "acme-corp", "tagpush:tag-query": "loss"}]});
    assert_eq!(root.send("POST", "data", json!({"ietf-subscribed-notifications:filters": filters})).status, 201);
    assert!(ann.notification().contains("acme-corp"), "the change of /nacm is not told");

    let by_name =
        |name| establish(&pushed(&format!("<yp:selection-filter-ref>{name}</yp:selection-filter-ref><yp:on-change/>")));
    assert!(
        ann.rpc(&by_name("acme-cor")).contains("acme-corp") && !gold.rpc(&by_name("acme-cor")).contains("acme-corp")
    );
    assert!(gold.rpc(&by_name("acme-corp")).contains("no such filter"));

    let mut write = |inner: &str| result_code(&ann.edit(&format!("<nacm xmlns='@ietf-netconf-acm'>{inner}</nacm>")));
    for guess in ["team", "wrong"] {
        assert_eq!(write(&format!("<rule-list><name>l</name><group>{guess}</group></rule-list>")), "access-denied");
    }
    assert_eq!(
        ["bob", "ann"].map(|name| write(&format!("<groups><group><name>{name}</name></group></groups>"))),
        ["access-denied", "ok"]
    );
}
