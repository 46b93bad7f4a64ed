//! yanglint judges what we send, against the official modules and against our own.

use std::collections::BTreeSet;
use std::path::Path;
use std::process::Command;

use serde_json::{Value as Json, json};

use crate::dynamic::{Stream, on_change, tags};
use crate::support::proto::{Encoding, EstablishSubscriptionRequest, ModifySubscriptionRequest, OnChange};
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
    command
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

        for folder in [Some(project("yang")), corpus("ietf")].into_iter().flatten() {
            let names: BTreeSet<_> = payloads.iter().map(|payload| validate(&site, &folder, payload)).collect();
            assert_eq!(names.len(), 8, "{names:?}");
        }
        let all = payloads.concat();
        assert!(["create", "delete", "insert", "move", "replace"].iter().all(|operation| all.contains(operation)));
    }
}

/// yanglint does not look inside `datastore-contents`, so that is validated by itself.
#[tokio::test(flavor = "multi_thread")]
async fn the_data_of_this_host_is_valid_and_the_same_in_both_encodings() {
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
    for folder in [Some(project("yang")), corpus("ietf")].into_iter().flatten() {
        let [from_json, from_xml] = files.each_ref().map(|file| {
            let printed = succeed(yanglint(&folder, &HOST_MODULES).args(["-t", "data", "-f", "json", file]));
            let mut interfaces = printed.parse::<Json>().unwrap()["ietf-interfaces:interfaces"]["interface"].take();
            // Only the periodic update has counters.
            interfaces.as_array_mut().unwrap().iter_mut().for_each(|entry| drop(entry["statistics"].take()));
            interfaces.as_array().unwrap().iter().find(|entry| entry["name"] == "lo").unwrap().clone()
        });
        assert_eq!(from_json, from_xml);
    }
}
