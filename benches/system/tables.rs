//! Simulated gNMI routers with one large table, which they send in random order and then change.

use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;
use h2::SendStream;

use crate::Outcome;
use crate::grpc::{elements, frame, nested, number, text};
use crate::process::Process;
use crate::routers::{Routers, Script, nanoseconds_now};

/// The number of changes that a router sends in a second.
pub const TABLE_CHANGES_PER_SECOND: u32 = 500;

/// What a router does with its table, whose entries are interfaces with a description.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Activity {
    Rest,
    /// Sends the table only after its `sync_response`.
    FillLate,
    Change,
    /// Deletes an entry, and adds it again with the next change.
    Delete,
    /// Changes a description to the current time, by which a collector knows the delay.
    Time,
}

#[derive(Clone, Copy)]
pub struct Table(pub usize, pub Activity);

impl FromStr for Table {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        use Activity::{Change, Delete, FillLate, Rest, Time};
        let named = |name| [Rest, FillLate, Change, Delete, Time].into_iter().find(|each| format!("{each:?}") == name);
        let table = text.split_once(':').and_then(|(entries, name)| Some(Self(entries.parse().ok()?, named(name)?)));
        table.ok_or(format!("{text} is no table"))
    }
}

/// Starts a process with a router for each table.
pub fn start(tables: &[Table]) -> Outcome<Routers> {
    let tables: Vec<_> = tables.iter().map(|Table(entries, activity)| format!("{entries}:{activity:?}")).collect();
    let arguments: Vec<_> = ["--tables"].into_iter().chain(tables.iter().map(String::as_str)).collect();
    Routers::of(Process::start_self(&arguments)?, 0)
}

/// Encodes the description of an entry, or without one its deletion.
fn message(entry: usize, description: Option<&str>) -> Bytes {
    let path = |rest| elements(&format!("interfaces/interface{rest}"), &format!("eth{entry}"));
    let content = match description {
        Some(value) => nested(4, &[&nested(1, &[&path("/description")]), &nested(3, &[&text(1, value)])]),
        None => nested(5, &[&path("")]),
    };
    frame(&nested(1, &[&number(1, nanoseconds_now()), &content]))
}

impl Script for Table {
    async fn stream(self, _: Option<Duration>, mut out: SendStream<Bytes>) -> Outcome {
        let (Self(entries, activity), sync) = (self, frame(&number(3, 1)));
        let mut order: Vec<_> = (0..entries).collect();
        fastrand::shuffle(&mut order);
        if activity == Activity::FillLate {
            out.send_data(sync.clone(), false)?;
        }
        for piece in order.chunks(200) {
            let messages: Vec<_> = piece.iter().map(|&entry| message(entry, Some("new"))).collect();
            out.send_data(messages.concat().into(), false)?;
            // The other routers of this process must not wait for a whole table.
            tokio::task::yield_now().await;
        }
        if activity != Activity::FillLate {
            out.send_data(sync, false)?;
        }
        let mut ticks = tokio::time::interval(Duration::from_secs(1) / TABLE_CHANGES_PER_SECOND);
        for count in 0.. {
            ticks.tick().await;
            let entry = order[count / 2 % entries];
            let description = match activity {
                Activity::Rest | Activity::FillLate => std::future::pending().await,
                Activity::Delete if count % 2 == 0 => None,
                Activity::Change | Activity::Delete => Some(format!("change {count}")),
                Activity::Time => Some(nanoseconds_now().to_string()),
            };
            out.send_data(message(entry, description.as_deref()), false)?;
        }
        Ok(())
    }
}
