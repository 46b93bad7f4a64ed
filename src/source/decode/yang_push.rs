//! The notifications of RFC 8641 and of its draft in IOS XE, under any of the four headers.

use std::time::Duration;

use super::path::of_edit;
use crate::base::text::quoted;
use crate::base::time::{Centiseconds, Timestamp};
use crate::device::{MessageFlags, StreamWriter};
use crate::document::Element;
use crate::schema::{Kind, NodeId};
use crate::store::{BatchBuilder, Change, Insert, Mode};

pub(in crate::source) struct Notification {
    header: Element,
    event: Element,
}

/// What a stream has sent so far, by which a loss shows.
#[derive(Default)]
pub(in crate::source) struct Progress {
    /// Whether the transport may lose a message. Else a gap in the patch ids is only the device's way to count.
    is_lossy: bool,
    has_had_update: bool,
    patch_id: Option<u32>,
    /// The part that is due, of an update that has begun.
    part: Option<u32>,
}

impl Progress {
    pub fn lossy() -> Self {
        Self { is_lossy: true, ..Self::default() }
    }
}

impl Notification {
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
            // Other members of a header may hold nodes too.
            let is_about_one = |child: &Element| child.child("id").or(child.child("subscription-id")).is_some();
            let position = holder.children().iter().position(is_about_one);
            let position = position.or_else(|| holder.children().iter().rposition(Element::is_interior))?;
            holder.take_child(position)
        });
        Ok(Self { event: event.ok_or("it holds no notification")?, header })
    }

    pub fn subscription(&self) -> Option<u32> {
        self.event.leaf("id").or(self.event.leaf("subscription-id"))?.parse().ok()
    }

    pub fn host(&self) -> &str {
        self.header.leaf("hostname").or(self.header.leaf("sysName")).unwrap_or_default()
    }

    pub fn sequence_number(&self) -> Option<u32> {
        self.header.leaf("sequence-number").or(self.header.leaf("sequenceNumber"))?.parse().ok()
    }

    /// The name of the device that an update is about.
    pub fn device(&self) -> &str {
        self.event.leaf("device").unwrap_or(self.host())
    }

    pub fn is_update(&self) -> bool {
        matches!(&*self.event.name, "push-update" | "push-change-update")
    }

    /// Whether a router says that it has left changes out. Another broker sends all again by itself.
    pub fn lacks_changes(&self) -> bool {
        &*self.event.name == "push-change-update"
            && self.event.child("incomplete-update").is_some()
            && self.event.child("device").is_none()
    }

    /// Passes on a suspension, and its end.
    pub fn pass_state_to(&self, writer: &StreamWriter) {
        if matches!(&*self.event.name, "subscription-suspended" | "subscription-resumed") {
            writer.report_stale(self.event.name.ends_with("suspended"));
        }
    }

    /// Why its subscription is over, if it is.
    pub fn end(&self) -> Option<String> {
        let reason = self.event.leaf("reason").or(self.event.leaf("error-id")).unwrap_or("no reason is given");
        matches!(&*self.event.name, "subscription-terminated" | "subscription-completed")
            .then(|| format!("the device has ended the subscription: {reason}"))
    }

    /// That which its subscription has from now on, if it tells.
    pub fn mode(&self) -> Option<Mode> {
        let period = self.event.child("periodic").and_then(|periodic| periodic.leaf("period")?.parse().ok());
        match period.map(|period| Centiseconds(period).duration()) {
            _ if &*self.event.name == "push-change-update" || self.event.child("on-change").is_some() => {
                Some(Mode::OnChange)
            }
            period => period.filter(|period| *period > Duration::ZERO).map(Mode::Every),
        }
    }

    /// Of an update.
    pub fn pass_to(&self, writer: &StreamWriter, mode: Mode, progress: &mut Progress) {
        let (event, mut batch) = (&self.event, writer.batch());
        let holder = |name: &str| event.children().iter().find(|child| child.name.starts_with(name));
        let [part, parts] =
            ["part", "parts"].map(|name| event.leaf(name).and_then(|text| text.parse().ok()).unwrap_or(1));
        let due_part = std::mem::replace(&mut progress.part, (part < parts).then(|| part + 1));
        let is_patch = &*event.name == "push-change-update";
        let mut flags = MessageFlags {
            // The parts of a push-update always say so.
            is_incomplete: event.child("incomplete-update").is_some() && (parts == 1 || is_patch),
            is_stale: event.child("stale").is_some(),
            ..MessageFlags::default()
        };
        flags.is_incomplete |= part != due_part.unwrap_or(1) && (is_patch || part > 1);
        if is_patch {
            let patch = holder("datastore-changes").and_then(|changes| changes.child("yang-patch"));
            let id = patch.and_then(|patch| patch.leaf("patch-id")?.parse::<u32>().ok());
            let due = std::mem::replace(&mut progress.patch_id, id.map(|id| id.wrapping_add((part == parts).into())));
            flags.is_incomplete |=
                progress.is_lossy && (!progress.has_had_update || id.zip(due).is_some_and(|(id, due)| id != due));
            patch.iter().flat_map(|patch| patch.children_named("edit")).for_each(|edit| _ = add_edit(&mut batch, edit));
        } else {
            // Routers split a large update without a word, so what a sample lacks must age out.
            let is_whole = event.child("device").is_some();
            (flags.is_first, flags.is_last) = (is_whole && part == 1, is_whole && part == parts);
            (flags.is_open_ended, progress.has_had_update) = (!is_whole && mode == Mode::OnChange, true);
            progress.patch_id = event.child("device").map(|_| 0);
            batch.children(
                &NodeId::ROOT.into(),
                holder("datastore-contents").iter().flat_map(|contents| contents.children()),
            );
        }
        let times = [
            event.leaf("observed"),
            event.leaf("received"),
            event.leaf("timestamp"),
            self.header.leaf("event-time"),
            self.header.leaf("eventTime"),
        ];
        let time = times.into_iter().flatten().next().map(|text| text.parse().map_or(0, Timestamp::nanoseconds));
        writer.write(batch.finish(time), flags);
    }
}

fn add_edit(batch: &mut BatchBuilder<'_>, edit: &Element) -> Option<()> {
    let (schema, operation) = (batch.schema, edit.leaf("operation").unwrap_or("merge"));
    let path = of_edit(batch, edit.leaf("target").unwrap_or("/"))?;
    let (node, value) = (schema.node(path.node), edit.child("value"));
    let is_one_value = matches!(node.kind, Kind::LeafList { .. }) && path.is_one_instance(schema);
    if matches!(operation, "delete" | "remove") {
        batch.add(Change::Delete(path));
        return Some(());
    }
    if let Some(value) = value.filter(|_| operation != "move" && !is_one_value) {
        if operation != "merge" && schema.children(path.node).next().is_some() {
            batch.add(Change::Clear(path.clone()));
        }
        // IOS XE may leave out the node itself.
        match value.children() {
            instances @ [first, ..] if first.name == node.name => batch.instances(&path, instances),
            _ => batch.instances(&path, std::slice::from_ref(value)),
        }
    }
    if is_one_value || matches!(operation, "insert" | "move") {
        let point =
            edit.leaf("point").and_then(|point| of_edit(batch, point)).map(|point| point.values_of(schema, point.node));
        let place = match (edit.leaf("where"), point) {
            (Some("first"), _) => Insert::First,
            (Some("before"), Some(keys)) => Insert::Before(keys),
            (Some("after"), Some(keys)) => Insert::After(keys),
            _ => Insert::Last,
        };
        batch.place(path, place)?;
    }
    Some(())
}
