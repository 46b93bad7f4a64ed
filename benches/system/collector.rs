//! A collector that counts the routers' values, in any format, and checks each.

use std::sync::Arc;

use parking_lot::Mutex;
use tokio::runtime::Builder;
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::grpc::{SUBSCRIBE, call, connect, elements, fields, nested_field, varint};
use crate::routers::{COUNTERS, Routers, Series, nanoseconds_now, round_of};
use crate::{Outcome, ensure};

pub struct Tally {
    interfaces: usize,
    /// Each counter's name, encoded as the last element of a path.
    counter_elements: [Vec<u8>; COUNTERS.len()],
    /// The latest round that has arrived of each series.
    rounds: Vec<u16>,
    /// The number of values that were newer than the previous value of their series.
    pub fresh: usize,
    pub series: usize,
    pub latencies: Vec<f64>,
    /// The number of descriptions and deletes.
    changes: usize,
    fault: Option<String>,
}

impl Tally {
    pub fn new(routers: &Routers) -> Self {
        Self {
            interfaces: routers.interfaces,
            counter_elements: COUNTERS.map(|name| elements(name, "")),
            rounds: vec![0; routers.leaves()],
            fresh: 0,
            series: 0,
            latencies: Vec::new(),
            changes: 0,
            fault: None,
        }
    }

    /// Counts a value. `names` are those of its router, its interface and its counter.
    pub fn add(&mut self, names: [&[u8]; 3], value: u64) {
        match series_named(names) {
            Some(series) => self.add_to(series, value),
            None => self.fault = Some(format!("{:?} is no series", names.map(String::from_utf8_lossy))),
        }
    }

    fn add_to(&mut self, series @ [router, interface, counter]: Series, value: u64) {
        let last = self.rounds.get_mut((router * self.interfaces + interface) * COUNTERS.len() + counter);
        let Some((last, round)) = last.zip(round_of(series, value).map(|round| round as u16)) else {
            return self.fault = Some(format!("{series:?} is not {value}"));
        };
        self.series += usize::from(*last == 0);
        self.fresh += usize::from(round > *last);
        *last = round.max(*last);
    }

    /// Returns the series that follows the given one, if `path` is its path. This shortcut matters, because parsing
    /// every path would take most of a core.
    fn next_counter(&self, (stem, [router, interface, counter]): (&[u8], Series), path: &[u8]) -> Option<Series> {
        (path.strip_prefix(stem)? == self.counter_elements.get(counter + 1)?).then_some([
            router,
            interface,
            counter + 1,
        ])
    }

    fn add_gnmi(&mut self, response: &[u8]) {
        /// Returns the interface that a path names, and the name of its last element.
        fn ends<'a>(path: &'a [u8], before: [&'a [u8]; 2]) -> [&'a [u8]; 2] {
            fields(path).filter(|(number, ..)| *number == 3).fold(before, |[interface, _], (.., element)| {
                [
                    Some(nested_field(element, &[2, 2])).filter(|key| !key.is_empty()).unwrap_or(interface),
                    nested_field(element, &[1]),
                ]
            })
        }
        let notification = nested_field(response, &[1]);
        let (router, prefix) =
            (nested_field(notification, &[2, 4]), ends(nested_field(notification, &[2]), [&[], &[]]));
        self.changes += fields(notification).filter(|(number, ..)| *number == 5).count();
        // This holds the previous series, and its path without the counter.
        let mut previous = None;
        for (.., update) in fields(notification).filter(|(number, ..)| *number == 4) {
            let (path, value) = (nested_field(update, &[1]), nested_field(update, &[3]));
            if let Some(series) = previous.and_then(|previous| self.next_counter(previous, path)) {
                self.add_to(series, varint(value, 3));
                previous = previous.map(|(stem, _)| (stem, series));
                continue;
            }
            match ends(path, prefix) {
                [_, b"description"] => {
                    self.changes += 1;
                    let sent = str::from_utf8(nested_field(value, &[1])).ok().and_then(|text| text.parse().ok());
                    self.latencies.extend(sent.map(|sent| nanoseconds_now().saturating_sub(sent) as f64 / 1e6));
                }
                [interface, counter] => {
                    self.add([router, interface, counter], varint(value, 3));
                    previous = series_named([router, interface, counter])
                        .and_then(|series| Some((path.strip_suffix(&self.counter_elements[series[2]][..])?, series)));
                }
            }
        }
    }

    pub fn checked(&self) -> Outcome<&Self> {
        ensure(self.fault.is_none(), || self.fault.clone().unwrap_or_default()).map(|()| self)
    }
}

fn series_named([router, interface, counter]: [&[u8]; 3]) -> Option<Series> {
    let index = |name, start| str::from_utf8(name).ok()?.strip_prefix(start)?.parse().ok();
    Some([index(router, "r")?, index(interface, "eth")?, COUNTERS.iter().position(|name| name.as_bytes() == counter)?])
}

/// A gNMI client with a connection of its own.
pub struct Collector {
    pub tally: Arc<Mutex<Tally>>,
    _stop: DropGuard,
}

impl Collector {
    /// Starts a collector on a thread of its own, so that one that measures latency never waits for another's work.
    pub fn start(address: &str, request: &[u8], routers: &Routers) -> Outcome<Self> {
        let (address, request, stop) = (address.to_owned(), request.to_vec(), CancellationToken::new());
        let (tally, runtime) =
            (Arc::new(Mutex::new(Tally::new(routers))), Builder::new_current_thread().enable_all().build()?);
        let (own, _stop) = (tally.clone(), stop.clone().drop_guard());
        std::thread::spawn(move || {
            let follow = async {
                let connection = connect(&address).await?;
                let mut responses = call(&connection, SUBSCRIBE, &request).await?;
                loop {
                    let response = responses.next().await?;
                    own.lock().add_gnmi(&response);
                }
            };
            let outcome: Option<Outcome> = runtime.block_on(stop.run_until_cancelled(follow));
            own.lock().fault = outcome.and_then(Result::err).map(|error| error.to_string());
        });
        Ok(Self { tally, _stop })
    }

    pub fn fresh(&self) -> Outcome<usize> {
        Ok(self.tally.lock().checked()?.fresh)
    }

    pub fn changes(&self) -> Outcome<usize> {
        Ok(self.tally.lock().checked()?.changes)
    }

    /// Returns the delays of the changes since the last call, in milliseconds.
    pub fn take_latencies(&self) -> Vec<f64> {
        std::mem::take(&mut self.tally.lock().latencies)
    }

    pub fn has_all(&self, routers: &Routers) -> bool {
        self.tally.lock().series == routers.leaves()
    }
}

/// Returns the sample that `share` of the samples are at or below.
pub fn quantile(mut samples: Vec<f64>, share: f64) -> Outcome<f64> {
    samples.sort_by(f64::total_cmp);
    Ok(*samples.get((samples.len() as f64 * share) as usize).ok_or("there are no samples")?)
}
