//! Decodes gNMI's `SubscribeResponse`.

mod cursor;
mod entries;
mod plain_object;
mod sensor;
mod value;

use std::borrow::Cow;
use std::ops::ControlFlow;

use self::cursor::{Cursor, Lookups};
pub(super) use self::value::bytes_as_text;
use self::value::{NO_YANG_TYPE, add_value, plain_integer};
use super::undescribed::Learner;
use crate::base::text::replace_invalid_bytes as text_of;
use crate::device::{MessageFlags, MessageKind, StreamWriter};
use crate::metric::Spelling;
use crate::platform::Platform;
use crate::schema::{InstancePath, NodeId};
use crate::store::{Batch, BatchBuilder, Change};
use crate::wire::raw::{Field, Malformed, fields, read, repeated};

/// The kind of a `SubscribeResponse`.
pub(crate) enum Response {
    Data,
    Sync,
    /// The message of the deprecated field `error`.
    Error(String),
}

/// What a run of responses has come to.
pub(crate) struct Written {
    pub last: Response,
    /// Whether a value was a protobuf message, which only another encoding would make readable.
    pub has_opaque_value: bool,
}

pub(crate) fn is_sync(response: &[u8]) -> bool {
    read(response, [], [3]).is_ok_and(|([], [is_sync])| is_sync != 0)
}

/// Returns the target in the prefix of a response, which is empty if there is none.
pub(crate) fn target(response: &[u8]) -> Result<Cow<'_, str>, Malformed> {
    let ([notification], []) = read(response, [1], [])?;
    let ([prefix], []) = read(notification, [2], [])?;
    Ok(text_of(read(prefix, [4], [])?.0[0]))
}

/// Returns the path, without keys, of the container or the list that the first update of a response has leaves of. It tells
/// apart the subscriptions of a router that dials out, which a response does not name.
pub(crate) fn table(response: &[u8]) -> Result<Option<String>, Malformed> {
    const JSON_FIELDS: [u32; 2] = [10, 11];
    let ([notification], []) = read(response, [1], [])?;
    let Some(update) = repeated(notification, 4).find(|update| !update.is_empty()) else { return Ok(None) };
    let ([own_path, value], []) = read(update, [1, 3], [])?;
    let is_object = read(value, JSON_FIELDS, [])?.0.iter().any(|json| json.trim_ascii_start().starts_with(b"{"));
    let (mut path, mut parent_length) = (String::new(), 0);
    for element in [read(notification, [2], [])?.0[0], own_path].into_iter().flat_map(|part| repeated(part, 3)) {
        parent_length = path.len();
        path.extend(["/", &text_of(read(element, [1], [])?.0[0])]);
    }
    if !is_object && parent_length > 0 {
        path.truncate(parent_length);
    }
    Ok(Some(path))
}

/// Writes responses that have arrived together, up to the first that is no notification.
pub(crate) fn write_responses(
    responses: impl IntoIterator<Item: AsRef<[u8]>>,
    writer: &StreamWriter,
) -> Result<Written, Malformed> {
    let caches = &writer.router().device.model.element_caches;
    caches.with_one(|elements| write_with(Lookups { elements, top: &mut None }, responses, writer))
}

fn write_with(
    mut lookups: Lookups<'_>,
    responses: impl IntoIterator<Item: AsRef<[u8]>>,
    writer: &StreamWriter,
) -> Result<Written, Malformed> {
    let (mut last, mut has_opaque_value) = (Ok(Response::Data), false);
    let batches = responses.into_iter().map_while(|response| {
        let decoded = decode(response.as_ref(), writer, lookups.reborrow());
        // An error may repeat the password that was sent.
        if !matches!(decoded, Ok(ControlFlow::Break(Response::Error(_)))) {
            writer.tap(MessageKind::Gnmi, response.as_ref());
        }
        match decoded {
            Ok(ControlFlow::Continue(batch)) => {
                has_opaque_value |= batch.problems.named.iter().any(|(_, problem)| problem.ends_with(NO_YANG_TYPE));
                Some(batch)
            }
            other => {
                last = other.map(|other| other.break_value().unwrap_or(Response::Data));
                None
            }
        }
    });
    writer.write_all(batches, MessageFlags::default());
    if let Ok(Response::Sync) = last {
        writer.sync();
    }
    last.map(|last| Written { last, has_opaque_value })
}

/// Decodes a notification into a batch. Any other response gives `Break`.
fn decode(
    response: &[u8],
    writer: &StreamWriter,
    lookups: Lookups<'_>,
) -> Result<ControlFlow<Response, Batch>, Malformed> {
    Ok(match read(response, [1, 4, 5], [3])? {
        (_, [is_sync]) if is_sync != 0 => ControlFlow::Break(Response::Sync),
        ([_, error @ [_, ..], _], _) => ControlFlow::Break(Response::Error(text_of(read(error, [2], [])?.0[0]).into())),
        ([[], ..], _) => ControlFlow::Break(Response::Data),
        ([bytes, _, extension], _) => {
            let ([registered], []) = read(extension, [1], [])?;
            let ([header], [id]) = read(registered, [2], [1])?;
            if let platform @ Some(_) = (id != 0).then(|| Platform::with_extension(id)).flatten() {
                writer.router().detect_platform(platform);
            }
            ControlFlow::Continue(Notification::new(bytes)?.to_batch(writer, header, lookups)?)
        }
    })
}

/// A notification, with the fields that must be known before its updates are decoded.
#[derive(Default)]
struct Notification<'a> {
    bytes: &'a [u8],
    time: i64,
    prefix: &'a [u8],
    origin: &'a [u8],
    has_deletes: bool,
    is_atomic: bool,
}

impl<'a> Notification<'a> {
    fn new(bytes: &'a [u8]) -> Result<Self, Malformed> {
        let mut head = Self { bytes, ..Self::default() };
        for field in fields(bytes) {
            match field? {
                (1, Field::Number(time)) => head.time = time as i64,
                (2, Field::Bytes(prefix)) => head.prefix = prefix,
                (5, _) => head.has_deletes = true,
                (6, Field::Number(flag)) => head.is_atomic = flag != 0,
                _ => {}
            }
        }
        Ok(Self { origin: read(head.prefix, [2], [])?.0[0], ..head })
    }

    /// Returns the updates, without those that are only padding.
    fn updates(&self) -> impl Iterator<Item = &'a [u8]> + use<'a> {
        repeated(self.bytes, 4).filter(|update| !update.is_empty())
    }

    /// Decodes the notification as the standard says. If that fails in a way that routers are known for, it decodes it
    /// again more slowly. `header` is the content of the platform's own extension.
    fn to_batch(&self, writer: &StreamWriter, header: &[u8], mut lookups: Lookups<'_>) -> Result<Batch, Malformed> {
        let platform = || &writer.router().device.platform().gnmi;
        let replaces = self.is_atomic && !platform().partial_atomic;
        let mut batch = writer.batch();
        let mut start = {
            let mut prefix = Cursor::with_lookups(NodeId::ROOT.into(), self.origin, lookups.reborrow());
            prefix.move_to(&mut batch, self.prefix)?.then_some(prefix.path)
        };
        if let Some(start) = &start {
            self.add_removals(&mut batch, start, replaces)?;
            self.add_updates(&mut batch, start, lookups)?;
        }
        let is_displaced = batch.is_all_unknown() && platform().displaced_sensors;
        let found = if is_displaced { sensor::find_prefix(self, writer, header)? } else { None };
        if (found.is_some() || batch.has_unclear_entry)
            && let Some(start) = found.or(start.take())
        {
            let is_bare = batch.is_bare;
            batch = writer.batch();
            batch.is_bare = is_bare;
            let start = entries::with_keys_from_leaves(&mut batch, self, start)?;
            self.add_removals(&mut batch, &start, replaces)?;
            entries::add_updates(&mut batch, self, start)?;
        }
        let batch = batch.finish(Some(self.time));
        if let Some(mut learner) = Learner::after(&batch, writer) {
            self.updates().try_for_each(|update| learner.note_update(self.prefix, update))?;
        }
        self.note_spelling(writer)?;
        Ok(batch)
    }

    /// Tells the device how the router spells the start of the first path.
    fn note_spelling(&self, writer: &StreamWriter) -> Result<(), Malformed> {
        let path = read(self.updates().next().unwrap_or_default(), [1], [])?.0[0];
        let Some(first) = repeated(self.prefix, 3).next().or_else(|| repeated(path, 3).next()) else { return Ok(()) };
        let (name, own_origin) = (read(first, [1], [])?.0[0], read(path, [2], [])?.0[0]);
        if writer.is_new_spelling([self.origin, own_origin, name]) {
            let [outer, inner, name] = [self.origin, own_origin, name].map(text_of);
            // gnmic joins the prefix and the path with a slash, and writes the origin of each.
            let start = match (&*outer, &*inner) {
                ("", "") => String::new(),
                ("", inner) => format!("/{inner}:"),
                (outer, _) => format!("{outer}:"),
            };
            let batch = writer.batch();
            let in_origin =
                [&outer, &inner].into_iter().find_map(|origin| batch.find(NodeId::ROOT, &format!("{origin}:{name}")));
            if let Some(top) = in_origin.or_else(|| batch.find(NodeId::ROOT, &name)) {
                writer.router().note_spelling(top, Spelling { start, is_qualified: name.contains(':') });
            }
        }
        Ok(())
    }

    /// Adds the deletes, and first that of all under the prefix if the notification `replaces` that.
    fn add_removals(
        &self,
        batch: &mut BatchBuilder<'_>,
        start: &InstancePath,
        replaces: bool,
    ) -> Result<(), Malformed> {
        if replaces {
            for path in batch.all_spelt_like(start) {
                batch.add(Change::Clear(path));
            }
        }
        if self.has_deletes {
            let mut cursor = Cursor::new(start.clone(), self.origin, true);
            // Beside an update, an empty delete is padding, and does not mean all under the prefix.
            let has_updates = repeated(self.bytes, 4).next().is_some();
            for path in repeated(self.bytes, 5).filter(|path| !(has_updates && path.is_empty())) {
                if cursor.move_to(batch, path)? {
                    for path in batch.all_spelt_like(&cursor.path) {
                        batch.add(Change::Delete(path));
                    }
                }
            }
        }
        Ok(())
    }

    fn add_updates(
        &self,
        batch: &mut BatchBuilder<'_>,
        start: &InstancePath,
        lookups: Lookups<'_>,
    ) -> Result<(), Malformed> {
        let mut cursor = Cursor::with_lookups(start.clone(), self.origin, lookups);
        for update in self.updates() {
            if let Some((path, number)) = plain_integer(update) {
                if cursor.move_to(batch, path)? {
                    batch.integer(&cursor.path, number);
                }
            } else if cursor.move_to(batch, read(update, [1], [])?.0[0])? {
                add_value(batch, &cursor.path, update)?;
            }
        }
        Ok(())
    }
}
