//! Decodes the notifications of RFC 8641 and of its draft in IOS XE, under any of the four kinds of header.

use std::time::Duration;

use foldhash::HashSet;

use super::path::resolve_edit_target;
use crate::base::text::quoted;
use crate::base::time::{Centiseconds, Timestamp};
use crate::device::{MessageFlags, StreamWriter};
use crate::document::Element;
use crate::encode::cbor::{OPERATIONS, PLACES};
use crate::schema::{Kind, NodeId};
use crate::store::{BatchBuilder, Change, Insert, Mode, Repeat};

/// A notification, split into its header and the event inside it, such as a `push-update`.
pub(in crate::source) struct Notification {
    header: Element,
    event: Element,
}

/// What a stream has sent so far, kept in order to notice a lost message.
#[derive(Clone, Default)]
pub(in crate::source) struct Progress {
    /// Whether the transport may lose a message. If not, a gap in the patch ids is only the device's way of counting.
    is_lossy: bool,
    has_had_update: bool,
    /// The id that the next patch should have.
    patch_id: Option<u32>,
    /// The number of the next part, while an update in several parts is under way.
    part: Option<u32>,
}

impl Progress {
    pub fn lossy() -> Self {
        Self { is_lossy: true, ..Self::default() }
    }
}

impl Notification {
    /// Finds the event in a notification's top element.
    pub fn new(mut header: Element) -> Result<Self, String> {
        if !matches!(&*header.name, "envelope" | "notification") {
            return Err(format!("it begins with {}, and not with an envelope or a notification", quoted(&header.name)));
        }
        let name = ["contents", "notification-contents"].into_iter().find(|name| header.child(name).is_some());
        let holder = match name {
            Some(name) => header.child_mut(name),
            None => Some(&mut header),
        };
        let event = holder.and_then(|holder| {
            // Other members of a header may have children too, so prefer the one with a subscription id.
            let is_about_one = |child: &Element| child.child("id").or(child.child("subscription-id")).is_some();
            let position = holder.children().iter().position(is_about_one);
            let position = position.or_else(|| holder.children().iter().rposition(Element::is_interior))?;
            holder.take_child(position)
        });
        Ok(Self { event: event.ok_or("it holds no notification")?, header })
    }

    /// Returns the id of the subscription that the notification belongs to.
    pub fn subscription(&self) -> Option<u32> {
        self.event.leaf("id").or(self.event.leaf("subscription-id"))?.parse().ok()
    }

    /// Returns the sender's host name, which is empty if the header has none.
    pub fn host(&self) -> &str {
        self.header.leaf("hostname").or(self.header.leaf("sysName")).unwrap_or_default()
    }

    pub fn sequence_number(&self) -> Option<u32> {
        self.header.leaf("sequence-number").or(self.header.leaf("sequenceNumber"))?.parse().ok()
    }

    /// Returns the name of the device that an update is about.
    pub fn device(&self) -> &str {
        self.event.leaf("device").unwrap_or(self.host())
    }

    pub fn is_update(&self) -> bool {
        matches!(&*self.event.name, "push-update" | "push-change-update")
    }

    pub fn is_patch(&self) -> bool {
        &*self.event.name == "push-change-update"
    }

    /// Returns whether a router says that it has left changes out. Another broker does not count, since it sends all
    /// data again by itself.
    pub fn lacks_changes(&self) -> bool {
        self.is_patch() && self.is_marked_incomplete() && self.event.child("device").is_none()
    }

    /// Returns whether the update has the mark of RFC 8641 for missing data, or that of its drafts.
    fn is_marked_incomplete(&self) -> bool {
        self.event.child("incomplete-update").or(self.event.child("updates-not-sent")).is_some()
    }

    /// Marks the stream as stale if the notification suspends its subscription, and as fresh if it resumes it.
    pub fn report_suspension(&self, writer: &StreamWriter) {
        if matches!(&*self.event.name, "subscription-suspended" | "subscription-resumed") {
            writer.report_stale(self.event.name.ends_with("suspended"));
        }
    }

    /// Returns the reason, if the notification ends its subscription.
    pub fn end(&self) -> Option<String> {
        let reason = self.event.leaf("reason").or(self.event.leaf("error-id")).unwrap_or("no reason is given");
        matches!(&*self.event.name, "subscription-terminated" | "subscription-completed")
            .then(|| format!("the device has ended the subscription: {reason}"))
    }

    /// Returns the mode that the subscription has from now on, if the notification shows it.
    pub fn mode(&self) -> Option<Mode> {
        let period = self.event.child("periodic").and_then(|periodic| periodic.leaf("period")?.parse().ok());
        match period.map(|period| Centiseconds(period).duration()) {
            _ if self.is_patch() || self.event.child("on-change").is_some() => Some(Mode::OnChange),
            period => period.filter(|period| *period > Duration::ZERO).map(Mode::Every),
        }
    }

    /// Returns the child that holds the data or the changes. Its name may have a suffix.
    fn holder(&self, name: &str) -> Option<&Element> {
        self.event.children().iter().find(|child| child.name.starts_with(name))
    }

    fn patch(&self) -> Option<&Element> {
        self.holder("datastore-changes")?.child("yang-patch")
    }

    /// Returns the targets of the edits. That of a whole update is the root.
    fn targets(&self) -> Vec<&str> {
        let Some(patch) = self.patch() else { return vec![""] };
        patch.children_named("edit").map(|edit| edit.leaf("target").unwrap_or_default()).collect()
    }

    /// Returns whether this update and `other` may change the same node.
    pub fn overlaps(&self, other: &Self) -> bool {
        let others = other.targets();
        self.targets().iter().any(|own| others.iter().any(|other| own.starts_with(other) || other.starts_with(own)))
    }

    /// Writes a `push-update` or a `push-change-update`, and flags it as incomplete if `progress` shows that a message
    /// was lost.
    pub fn write_update(&self, writer: &StreamWriter, mode: Mode, progress: &mut Progress) {
        let event = &self.event;
        let (mut batch, mut batches) = (writer.batch(), Vec::new());
        let times = [
            event.leaf("observed"),
            event.leaf("received"),
            event.leaf("timestamp"),
            self.header.leaf("event-time"),
            self.header.leaf("eventTime"),
        ];
        let time = times.into_iter().flatten().next().map(|text| text.parse().map_or(0, Timestamp::nanoseconds));
        let [part, parts] =
            ["part", "parts"].map(|name| event.leaf(name).and_then(|text| text.parse().ok()).unwrap_or(1));
        let due_part = std::mem::replace(&mut progress.part, (part < parts).then(|| part + 1));
        let is_patch = self.is_patch();
        let mut flags = MessageFlags {
            // Every part of a split push-update has this leaf, so there it does not mean a loss.
            is_incomplete: self.is_marked_incomplete() && (parts == 1 || is_patch),
            is_stale: event.child("stale").is_some(),
            ..MessageFlags::default()
        };
        flags.is_incomplete |= part != due_part.unwrap_or(1) && (is_patch || part > 1);
        if is_patch {
            let patch = self.patch();
            let id = patch.and_then(|patch| patch.leaf("patch-id")?.parse::<u32>().ok());
            let due = std::mem::replace(&mut progress.patch_id, id.map(|id| id.wrapping_add((part == parts).into())));
            // Some routers give several patches one id, or all of them.
            let has_gap = id.zip(due).is_some_and(|(id, due)| id != due && id.wrapping_add(1) != due);
            flags.is_incomplete |= progress.is_lossy && (!progress.has_had_update || has_gap);
            let is_broker = event.child("device").is_some();
            let has_whole_values = is_broker || !writer.router().device.platform().yang_push.partial_replace;
            let mut targets = HashSet::default();
            for edit in patch.iter().flat_map(|patch| patch.children_named("edit")) {
                // A second edit of one target is a further change, which must not hide the first.
                if !targets.insert(edit.leaf("target")) {
                    batches.push(batch.split_off(time));
                    targets = HashSet::from_iter([edit.leaf("target")]);
                }
                add_edit(&mut batch, edit, has_whole_values);
            }
        } else {
            // Routers split a large update without saying so, so what a sample lacks must age out. Only another broker,
            // which names the device, marks where a whole update begins and ends.
            let is_whole = event.child("device").is_some();
            flags.is_first = is_whole && part == 1;
            flags.is_last = is_whole && part == parts;
            flags.is_open_ended = !is_whole && mode == Mode::OnChange;
            progress.has_had_update = true;
            progress.patch_id = event.child("device").map(|_| 0);
            batch.children(
                &NodeId::ROOT.into(),
                self.holder("datastore-contents").iter().flat_map(|contents| contents.children()),
            );
        }
        batches.push(batch.finish(time));
        writer.write_all(batches, flags);
    }
}

/// Returns the name of the enum in `leaf` of an edit, which CBOR gives as its position among `names`.
fn enum_name<'a>(edit: &'a Element, leaf: &str, names: &[&'a str]) -> Option<&'a str> {
    edit.leaf(leaf).map(|text| text.parse().ok().and_then(|value: usize| names.get(value).copied()).unwrap_or(text))
}

/// Adds one edit of a YANG Patch to `batch`. Returns `None` if its target cannot be resolved. Unless the router
/// `has_whole_values`, what a value does not mention stays.
fn add_edit(batch: &mut BatchBuilder<'_>, edit: &Element, has_whole_values: bool) -> Option<()> {
    let schema = batch.schema;
    let operation = enum_name(edit, "operation", &OPERATIONS).unwrap_or("merge");
    let path = resolve_edit_target(batch, edit.leaf("target").unwrap_or("/"))?;
    let node = schema.node(path.node);
    let value = edit.child("value");
    let is_one_value = matches!(node.kind, Kind::LeafList { .. }) && path.is_one_instance(schema);
    if matches!(operation, "delete" | "remove") {
        batch.add(Change::Delete(path));
        return Some(());
    }
    if let Some(value) = value.filter(|_| operation != "move" && !is_one_value) {
        if operation != "merge" && has_whole_values && schema.children(path.node).next().is_some() {
            batch.add(Change::Clear(path.clone()));
        }
        // A router may leave out the node itself.
        match value.children() {
            instances @ [first, ..] if first.name == node.name => batch.instances(&path, instances),
            _ => batch.instances(&path, std::slice::from_ref(value)),
        }
        // RFC 8641 section 3.3: a leaf that has changed and changed back is replaced by the value that it had.
        if operation == "replace" && node.kind == Kind::Leaf {
            batch.add(Change::Repeat(Repeat { leaf: path.clone(), count: 0 }));
        }
    }
    if is_one_value || matches!(operation, "insert" | "move") {
        let point = edit
            .leaf("point")
            .and_then(|point| resolve_edit_target(batch, point))
            .map(|point| point.values_of(schema, point.node));
        let place = match (enum_name(edit, "where", &PLACES), point) {
            (Some("first"), _) => Insert::First,
            (Some("before"), Some(keys)) => Insert::Before(keys),
            (Some("after"), Some(keys)) => Insert::After(keys),
            _ => Insert::Last,
        };
        batch.place(path, place)?;
    }
    Some(())
}
