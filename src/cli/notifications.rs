//! Prints notifications: as they came, one to a line, or as tables with a rate beside each counter.
//!
//! Printing needs no YANG modules: the broker says which leaves are keys and which are counters.

use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use foldhash::{HashMap, HashSet};
use parking_lot::Mutex;
use percent_encoding::percent_decode_str;

use super::table::{render, rounded};
use super::{Outcome, print};
use crate::base::limits::Limits;
use crate::base::offload::offload;
use crate::base::text::{is_unprintable, printable};
use crate::base::time::Timestamp;
use crate::document::{self, Element};

/// The most counters of one device to remember. Further counters get no rates.
const MAX_READINGS: usize = 1_000_000;
/// The most subscriptions to remember. The counters of further subscriptions get no rates.
const MAX_SUBSCRIPTIONS: usize = 65_536;

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub(super) enum Format {
    #[default]
    Table,
    Json,
}

/// Prints the notifications of one broker.
pub(super) struct Printer {
    format: Format,
    subscriptions: Arc<Mutex<HashMap<u32, Subscription>>>,
}

impl Printer {
    pub fn new(format: Format) -> Self {
        Self { format, subscriptions: Arc::default() }
    }

    /// Records the keys and counters of a dynamic subscription, which has no `subscription-started` to list them.
    pub fn expect(&self, id: u32, key_paths: &[String], counter_paths: &[String]) {
        let [keys, counters] = [key_paths, counter_paths].map(|paths| paths.iter().map(|path| bare(path)).collect());
        self.subscriptions.lock().insert(id, Subscription { keys, counters, ..Subscription::default() });
    }

    pub async fn print(&self, id: u32, payload: Bytes) -> Outcome {
        let (format, subscriptions) = (self.format, self.subscriptions.clone());
        offload(move || {
            let text = String::from_utf8_lossy(&payload);
            if format == Format::Json {
                return print(&as_one_line(&text));
            }
            let (mut subscriptions, mut unknown) = (subscriptions.lock(), Subscription::default());
            let is_known = subscriptions.len() < MAX_SUBSCRIPTIONS || subscriptions.contains_key(&id);
            print(&if is_known { subscriptions.entry(id).or_default() } else { &mut unknown }.show(&text))
        })
        .await
    }
}

/// Returns a notification as one line with the same data, and with no character that could control a terminal.
fn as_one_line(notification: &str) -> String {
    let (is_xml, mut line) = (notification.starts_with('<'), String::with_capacity(notification.len() + 1));
    for character in notification.chars() {
        match u32::from(character) {
            _ if !is_unprintable(character) => line.push(character),
            code if is_xml => line += &format!("&#{code};"),
            ..0x20 => line.push(' '),
            code => line += &format!("\\u{code:04x}"),
        }
    }
    line + "\n"
}

#[derive(Default)]
struct Subscription {
    name: Option<String>,
    /// The schema paths of list keys. They lack module names, which XML and JSON spell in different ways.
    keys: HashSet<String>,
    counters: HashSet<String>,
    /// The last value of each counter, by device and node.
    readings: HashMap<String, HashMap<String, (u64, Timestamp)>>,
}

/// One row of a table: a value, or a list entry or container that holds no value.
struct Leaf {
    /// The node's path with the keys of its list entries, as in a patch's target.
    node: String,
    schema_path: String,
    value: String,
}

impl Subscription {
    fn show(&mut self, text: &str) -> String {
        static LIMITS: LazyLock<Limits> = LazyLock::new(Limits::default);
        let elements = document::parse(text, &LIMITS).unwrap_or_default();
        let envelope = elements.first().map_or(&[][..], Element::children);
        let time = envelope.iter().find_map(|field| field.text()?.parse::<Timestamp>().ok());
        let (Some(time), Some(event)) = (time, envelope.iter().find(|field| &*field.name != "eventTime")) else {
            return format!("not a notification: {}\n\n", crate::base::text::quoted(text));
        };
        if matches!(&*event.name, "subscription-started" | "subscription-modified") {
            let paths = |name| event.children_named(name).filter_map(Element::text).map(bare).collect();
            (self.keys, self.counters) = (paths("key-path"), paths("counter-path"));
            self.name = field(event, "name").map(str::to_owned);
        }
        let (device, table) = match (&*event.name, field(event, "device")) {
            ("push-update", Some(device)) => (Some(device), self.update(device, time, event)),
            ("push-change-update", Some(device)) => (Some(device), self.patch(device, time, event)),
            _ => (None, String::new()),
        };
        let details = [
            self.name.as_deref().or(field(event, "id")).map(|name| format!("subscription {name}")),
            device.map(|device| format!("device {device}")),
            field(event, "reason").map(|reason| format!("reason {}", bare(reason))),
            event.child("incomplete-update").map(|_| "INCOMPLETE".into()),
            event.child("stale").map(|_| "STALE".into()),
        ];
        let details: Vec<_> = details.into_iter().flatten().collect();
        format!("{time}  {}  {}\n{table}\n", printable(&event.name), printable(&details.join("  ")))
    }

    fn update(&mut self, device: &str, time: Timestamp, event: &Element) -> String {
        let mut leaves = Vec::new();
        self.flatten(event.child("datastore-contents").map_or(&[], Element::children), "", "", &mut leaves);
        let rows: Vec<_> =
            leaves.iter().map(|leaf| [leaf.node.clone(), leaf.value.clone(), self.rate(device, time, leaf)]).collect();
        self.readings.entry(device.to_owned()).or_default().retain(|_, (_, read)| *read == time);
        if rows.is_empty() { "(no data)\n".into() } else { render(["NODE", ">VALUE", ">RATE"], rows) }
    }

    fn patch(&mut self, device: &str, time: Timestamp, event: &Element) -> String {
        let patch = event.child("datastore-changes").and_then(|changes| changes.child("yang-patch"));
        let mut rows = Vec::new();
        for edit in patch.into_iter().flat_map(|patch| patch.children_named("edit")) {
            let [operation, target] = ["operation", "target"].map(|name| field(edit, name).unwrap_or_default());
            let mut leaves = Vec::new();
            if let Some(value) = edit.child("value") {
                let (node, schema_path) = read_target(target.rsplit_once('/').map_or("", |(parent, _)| parent));
                self.flatten(value.children(), &node, &schema_path, &mut leaves);
            } else {
                let (node, schema_path) = read_target(target);
                let place = field(edit, "point").map(|point| format!("after {}", read_target(point).0));
                leaves.push(Leaf {
                    node,
                    schema_path,
                    value: place.or(field(edit, "where").map(str::to_owned)).unwrap_or_default(),
                });
            }
            for leaf in leaves {
                let rate = self.rate(device, time, &leaf);
                rows.push([operation.to_owned(), leaf.node, leaf.value, rate]);
            }
        }
        render(["CHANGE", "NODE", ">VALUE", ">RATE"], rows)
    }

    fn flatten(&self, elements: &[Element], parent: &str, parent_path: &str, leaves: &mut Vec<Leaf>) {
        for instances in elements.chunk_by(|a, b| a.name == b.name) {
            let schema_path = format!("{parent_path}/{}", instances[0].name);
            if self.keys.contains(&schema_path) {
                continue;
            }
            for (element, position) in instances.iter().zip(1..) {
                let is_key = |child: &&Element| self.keys.contains(&format!("{schema_path}/{}", child.name));
                let keys: Vec<_> = element.children().iter().take_while(is_key).filter_map(Element::text).collect();
                let node = match element.text() {
                    _ if !keys.is_empty() => format!("{parent}/{}={}", element.name, keys.join(",")),
                    None if element.in_array || instances.len() > 1 => format!("{parent}/{}[{position}]", element.name),
                    _ => format!("{parent}/{}", element.name),
                };
                if element.children().len() > keys.len() {
                    self.flatten(element.children(), &node, &schema_path, leaves);
                } else {
                    leaves.push(Leaf {
                        node,
                        schema_path: schema_path.clone(),
                        value: element.text().unwrap_or_default().into(),
                    });
                }
            }
        }
    }

    /// Records a counter's value, and returns its rate since the previous value. Returns empty text for any other leaf.
    fn rate(&mut self, device: &str, time: Timestamp, leaf: &Leaf) -> String {
        let Some(value) = leaf.value.parse().ok().filter(|_| self.counters.contains(&leaf.schema_path)) else {
            return String::new();
        };
        let readings = self.readings.entry(device.to_owned()).or_default();
        let has_room = readings.len() < MAX_READINGS || readings.contains_key(&leaf.node);
        match has_room.then(|| readings.insert(leaf.node.clone(), (value, time))).flatten() {
            Some((last, _)) if value < last => "reset".into(),
            Some((last, read)) if read < time => rounded((value - last) as f64 / time.since(read).as_secs_f64()) + "/s",
            _ => "-".into(),
        }
    }
}

fn field<'a>(parent: &'a Element, name: &str) -> Option<&'a str> {
    parent.child(name)?.text()
}

/// Returns a path or an identity without its module names.
fn bare(path: &str) -> String {
    path.split('/').map(|step| step.split_once(':').map_or(step, |(_, name)| name)).collect::<Vec<_>>().join("/")
}

/// Returns a patch's target (an RFC 8040 path) in readable form, and its schema path. The target is split before it is
/// decoded, since a colon or a slash in a key is percent-encoded.
fn read_target(target: &str) -> (String, String) {
    let target = bare(target);
    let names: Vec<_> = target.split('/').map(|step| step.split_once('=').map_or(step, |(name, _)| name)).collect();
    (percent_decode_str(&target).decode_utf8_lossy().into_owned(), names.join("/"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn subscription() -> Subscription {
        let paths = |path: &str| [bare(path)].into_iter().collect();
        Subscription {
            keys: paths("/m:ports/port/name"),
            counters: paths("/m:ports/port/rx"),
            ..Subscription::default()
        }
    }

    fn notification(second: u8, event: &str) -> String {
        format!(r#"{{"ietf-restconf:notification":{{"eventTime":"2030-01-01T00:00:0{second}Z",{event}}}}}"#)
    }

    fn update(second: u8, received: u64) -> String {
        let data =
            format!(r#"{{"m:ports":{{"port":[{{"name":"e/1","mtu":1500,"rx":"{received}"}},{{"name":"e/2"}}]}}}}"#);
        notification(
            second,
            &format!(r#""ietf-yang-push:push-update":{{"id":7,"datastore-contents":{data},"tagpush:device":"r1"}}"#),
        )
    }

    #[test]
    fn counters_get_rates_and_other_numbers_do_not() {
        let mut subscription = subscription();
        subscription.show(&update(0, 1000));
        let expected = "\
2030-01-01T00:00:02.000000Z  push-update  subscription 7  device r1
NODE                 VALUE    RATE
/ports/port=e/1/mtu   1500
/ports/port=e/1/rx    6000  2.5k/s
/ports/port=e/2

";
        assert_eq!(subscription.show(&update(2, 6000)), expected);
        assert!(subscription.show(&update(3, 5)).contains("reset"));
    }

    #[test]
    fn a_patch_continues_the_rates_of_an_update() {
        let mut subscription = subscription();
        subscription.show(&update(0, 0));
        let edits = r#"{"operation":"replace","target":"/m:ports/port=e%2F1/rx","value":{"m:rx":"10"}},
                       {"operation":"delete","target":"/m:ports/port=e%2F2"}"#;
        let event = format!(
            r#""ietf-yang-push:push-change-update":{{"id":7,"datastore-changes":{{"yang-patch":{{"edit":[{edits}]}}}},"tagpush:device":"r1"}}"#
        );
        let shown = subscription.show(&notification(5, &event));
        assert!(shown.contains("replace  /ports/port=e/1/rx     10   2/s\ndelete   /ports/port=e/2\n"), "{shown}");
    }
}
