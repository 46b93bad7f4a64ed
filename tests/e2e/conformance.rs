//! Has yanglint validate what the broker sends, against tagpush's own modules and against the official ones.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use serde_json::{Value as Json, json};

use crate::dynamic::{Stream, on_change, tags};
use crate::support::netconf::{self, Netconf, establish, pushed};
use crate::support::proto::{Encoding, EstablishSubscriptionRequest, ModifySubscriptionRequest, OnChange};
use crate::support::restconf::Restconf;
use crate::support::*;

const NOTIFICATION_MODULES: [&str; 3] = ["ietf-datastores", "ietf-subscribed-notifications", "ietf-yang-push"];
const HOST_MODULES: [&str; 3] = ["ietf-interfaces", "iana-if-type", "ietf-ip"];

fn yanglint(folder: &Path, modules: &[&str]) -> Command {
    let files: Vec<_> = folder.read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
    let file_of = |module: &&str| {
        files.iter().find(|file| file.file_stem().unwrap().to_str().unwrap().split('@').next() == Some(module)).unwrap()
    };
    let mut command = Command::new("yanglint");
    command.args(["-ii", "-p"]).arg(folder).args(modules.iter().map(file_of));
    // The official modules do not include the drafts', so tagpush's copies are added.
    if folder != project("yang") {
        command.arg("-p").arg(drafts());
    }
    command
}

const DRAFTS: [&str; 5] = [
    "ietf-data-node-tags",
    "ietf-data-node-tags-state",
    "ietf-data-object-tags",
    "ietf-data-object-tags-state",
    "ietf-system-node-metadata",
];

fn drafts() -> &'static Path {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let folder = Path::new(env!("CARGO_TARGET_TMPDIR")).join("drafts");
        std::fs::create_dir_all(&folder).unwrap();
        for file in DRAFTS.map(|name| format!("{name}.yang")) {
            std::fs::copy(project("yang").join(&file), folder.join(file)).unwrap();
        }
        folder
    });
    &FOLDER
}

/// Validates a notification, and returns its name.
fn validate(site: &Site, folder: &Path, payload: &str) -> String {
    let (kind, file, name) = if payload.starts_with('<') {
        let name = payload.split_once("</eventTime><").unwrap().1.split(' ').next().unwrap();
        ("nc-notif", site.write("notification.xml", payload), name.into())
    } else {
        // This yanglint reads no RESTCONF envelope.
        let mut inner = payload.parse::<Json>().unwrap()["ietf-restconf:notification"].take();
        inner.as_object_mut().unwrap().remove("eventTime");
        ("notif", site.write("notification.json", inner.to_string()), Event::parse(payload.as_bytes()).name)
    };
    let modules = [NOTIFICATION_MODULES, HOST_MODULES].concat();
    let mut command = yanglint(folder, &modules);
    let (status, _, errors) =
        run(command.arg(project("yang/tagpush.yang")).arg(site.path("models/acl.yang")).args(["-t", kind, &file]));
    assert!(status == 0 && !errors.contains("err"), "{errors}\n{payload}");
    name
}

#[tokio::test(flavor = "multi_thread")]
async fn every_kind_of_notification_is_valid_in_both_encodings() {
    check_notifications(&project("yang")).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs TAGPUSH_CORPUS"]
async fn every_kind_of_notification_is_valid_in_both_encodings_by_the_official_modules() {
    check_notifications(&corpus("ietf")).await;
}

/// Makes a broker send every kind of notification, and validates each against the modules in `folder`.
async fn check_notifications(folder: &Path) {
    let site = Site::new();
    site.write("models/acl.yang", "module acl { namespace urn:acl; prefix a; container acl { leaf-list rule { type string; ordered-by user; } } }");
    let set = |errors: &[u32], rules: &[&str]| {
        let mut data = interfaces(errors.iter().copied());
        data["acl:acl"] = json!({"rule": rules});
        site.write("lab.json", data.to_string());
    };
    for (name, encoding) in [("json", Encoding::Json), ("xml", Encoding::Xml)] {
        set(&[0, 0], &["a", "b", "c"]);
        let (mut collector, address) = collector("127.0.0.1:0", &[]);
        let periodic =
            "tags = 'loss'\nperiod = '1h'\nanchor-time = 2001-01-01T00:00:00Z\nstop-time = 2002-01-01T00:00:00Z";
        let mut broker = site.serve(&format!(
            "{LAB}yang = ['models']\n{}{}{}{}",
            LAB.replace("lab", "absent"),
            receiver("c1", &address, "tls = false\nbuffer-bytes = 1"),
            subscription("all", &format!("xpath = '/'\non-change = true\nencoding = '{name}'")),
            subscription("over", &format!("{periodic}\nencoding = '{name}'")),
        ));
        let mut payloads = Vec::new();
        let mut read_until =
            |collector: &mut Process, text: &str| while !payloads.push_mut(collector.line()).contains(text) {};
        read_until(&mut collector, "incomplete-update");
        set(&[1, 0, 0], &["new", "b", "c", "a"]);
        read_until(&mut collector, "push-change-update");
        set(&[1], &[]);
        read_until(&mut collector, "delete");
        collector.signal("STOP");
        let mut errors = 1;
        eventually("it was suspended", || {
            errors += 1;
            set(&[errors], &[]);
            (broker.metric("suspensions_total") > 0.0).then_some(())
        });
        collector.signal("CONT");
        read_until(&mut collector, "subscription-resumed");

        let terms = OnChange { excluded_change: vec!["move".into(), "insert".into()], ..Default::default() };
        let request = EstablishSubscriptionRequest { encoding: encoding.into(), ..on_change(terms) };
        let mut stream = Stream::open(&broker, request).await.unwrap();
        let filter = tags("loss and path(\"//interface[starts-with(name, 'e')]\")");
        let modification = ModifySubscriptionRequest { id: stream.id, filter, ..Default::default() };
        broker.client().await.modify_subscription(modification).await.unwrap();
        while !payloads.push_mut(String::from_utf8(stream.payload().await.unwrap()).unwrap()).contains("-modified") {}
        broker.process.signal("TERM");
        while !payloads.push_mut(collector.line()).contains("subscription-terminated") {}
        broker.process.wait();

        let names: BTreeSet<_> = payloads.iter().map(|payload| validate(&site, folder, payload)).collect();
        assert_eq!(names.len(), 8, "{names:?}");
        let all = payloads.concat();
        assert!(["create", "delete", "insert", "move", "replace"].iter().all(|operation| all.contains(operation)));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_data_of_this_host_is_valid_and_the_same_in_both_encodings() {
    check_host_data(&project("yang")).await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs TAGPUSH_CORPUS"]
async fn the_data_of_this_host_is_valid_and_the_same_in_both_encodings_by_the_official_modules() {
    check_host_data(&corpus("ietf")).await;
}

/// Validates this host's data against the modules in `folder`. yanglint does not look inside the `datastore-contents`
/// of a notification, so the data is taken out first.
async fn check_host_data(folder: &Path) {
    let site = Site::new();
    let broker = site.serve("[[device]]\nname = 'host'\nsource = 'host'");
    let contents = broker.watch(&["--xpath", "/"]).event().fields["datastore-contents"].to_string();
    let request =
        EstablishSubscriptionRequest { filter: None, encoding: Encoding::Xml.into(), ..on_change(OnChange::default()) };
    let xml = String::from_utf8(Stream::open(&broker, request).await.unwrap().payload().await.unwrap()).unwrap();
    let files = [
        site.write("host.json", contents),
        site.write("host.xml", xml.split("datastore-contents>").nth(1).unwrap().trim_end_matches("</")),
    ];
    let [from_json, from_xml] = files.each_ref().map(|file| {
        let printed = succeed(yanglint(folder, &HOST_MODULES).args(["-t", "data", "-f", "json", file]));
        let mut interfaces = printed.parse::<Json>().unwrap()["ietf-interfaces:interfaces"]["interface"].take();
        // Only the periodic update has counters, so they are left out of the comparison.
        for entry in interfaces.as_array_mut().unwrap() {
            entry["statistics"] = Json::Null;
        }
        interfaces.as_array().unwrap().iter().find(|entry| entry["name"] == "lo").unwrap().clone()
    });
    assert_eq!(from_json, from_xml);
}

/// Runs yanglint with all the modules that define the broker's own data and operations, and returns its output.
fn check_with_all_modules(folder: &Path, arguments: &[&str]) -> String {
    let standards = "ietf-netconf ietf-netconf-nmda ietf-netconf-with-defaults ietf-netconf-acm ietf-netconf-monitoring ietf-netconf-notifications
        ietf-origin ietf-module-tags ietf-module-tags-state ietf-restconf-monitoring ietf-restconf-subscribed-notifications
        ietf-system-capabilities ietf-notification-capabilities";
    let modules: Vec<_> = standards.split_whitespace().chain(NOTIFICATION_MODULES).chain(HOST_MODULES).collect();
    let ours = DRAFTS
        .into_iter()
        .chain(["tagpush", "tagpush-events", "tagpush-deviations"])
        .map(|name| project(&format!("yang/{name}.yang")));
    let (status, output, errors) = run(yanglint(folder, &modules).args(ours).args(arguments));
    let file = std::fs::read_to_string(arguments.last().unwrap()).unwrap();
    assert!(status == 0 && !errors.contains("err"), "{errors}\n{}", &file[..file.floor_char_boundary(3000)]);
    output
}

#[test]
fn the_brokers_own_data_its_replies_and_its_events_are_valid() {
    check_broker_data(&project("yang"));
}

#[test]
#[ignore = "needs TAGPUSH_CORPUS"]
fn the_brokers_own_data_its_replies_and_its_events_are_valid_by_the_official_modules() {
    check_broker_data(&corpus("ietf"));
}

/// Validates the broker's own data, its replies and its events against the modules in `folder`.
fn check_broker_data(folder: &Path) {
    let site = Site::new();
    site.write("state/running.json", std::fs::read(project("tests/fixtures/running-1-whole.json")).unwrap());
    let broker = site.serve(&format!(
        "[[device]]\nname = 'lab'\nsource = 'host'\n{}",
        dial_out("127.0.0.1:1", "xpath = '//if:oper-status'\non-change = true").replace(LAB, "")
    ));
    let (mut session, restconf) = (Netconf::open(&broker), Restconf::new(&broker, ""));
    session.ask(&netconf::edit(&netconf::node_tag("[i:name='lo']", "user:x")));
    session.ask("<lock><target><running/></target></lock>");
    Netconf::open(&broker).ask("<close-session/>");
    restconf.subscribe(json!({"ietf-yang-push:on-change": {"excluded-change": ["move"]}})).next();
    let selector = "<node-selector xmlns:i='@ietf-interfaces'>/i:interfaces/i:interface</node-selector>";
    let filter = "<stream-xpath-filter xmlns:n='@ietf-netconf-notifications'>/n:*</stream-xpath-filter>";
    let requests = [
        establish(&pushed(
            "<t:tag-query>loss</t:tag-query><yp:periodic><yp:period>99999</yp:period><yp:anchor-time>2001-01-01T00:00:00Z</yp:anchor-time></yp:periodic>",
        )),
        establish(&format!(
            "<stream>NETCONF</stream>{filter}<replay-start-time>2001-01-01T00:00:00Z</replay-start-time>"
        )),
        "<get-schema xmlns='@ietf-netconf-monitoring'><identifier>ietf-yang-types</identifier></get-schema>".into(),
        format!("<get-measurement-metadata xmlns='@ietf-system-node-metadata'>{selector}</get-measurement-metadata>"),
        format!(
            "<get-system-node-capabilities xmlns='@ietf-system-node-metadata'>{selector}</get-system-node-capabilities>"
        ),
    ];
    let replies = requests.each_ref().map(|request| session.ask(request));
    let mut events = Vec::new();
    while !events.push_mut(session.notification()).contains("replay-completed") {}
    assert!(events.len() > 3);
    let inner = |reply: String| {
        reply
            .split_once("<data")
            .unwrap()
            .1
            .split_once('>')
            .unwrap()
            .1
            .trim_end_matches("</data></rpc-reply>")
            .to_owned()
    };
    let (operational, running) = (
        site.write("operational.xml", inner(session.get_data("<with-origin/>"))),
        site.write("running.xml", inner(session.running())),
    );
    let as_json = site.write(
        "operational.json",
        restconf.get("ds/ietf-datastores:operational?with-origin").json()["ietf-restconf:data"].to_string(),
    );
    let running_json =
        site.write("running.json", restconf.get("ds/ietf-datastores:running").json()["ietf-restconf:data"].to_string());
    for file in [&operational, &as_json] {
        check_with_all_modules(folder, &["-t", "data", "--present", file]);
    }
    let [from_xml, from_json] = [&running, &running_json].map(|file| {
        check_with_all_modules(folder, &["-t", "getconfig", "-f", "json", file])
            .matches("ietf-interfaces:interface")
            .count()
    });
    assert_eq!(from_xml, from_json);
    for (request, reply) in requests.iter().zip(&replies) {
        let (request, reply) = (site.write("request.xml", netconf::request(request)), site.write("reply.xml", reply));
        check_with_all_modules(folder, &["-t", "nc-reply", "-O", &operational, "-R", &request, &reply]);
    }
    for event in &events {
        check_with_all_modules(folder, &["-t", "nc-notif", "-O", &operational, &site.write("event.xml", event)]);
    }
}
