//! The source that reads this machine's interfaces from netlink.
//!
//! Links and addresses follow the kernel's events. Counters have no events, and are read only when someone wants them.

mod links;
mod rows;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{Stream, StreamExt, TryStreamExt};
use rtnetlink::packet_core::{NetlinkMessage, NetlinkPayload};
use rtnetlink::packet_route::RouteNetlinkMessage;
use rtnetlink::{Handle, MulticastGroup};
use tokio::task::block_in_place;
use tokio::time::Instant;

use self::links::Links;
use self::rows::Layout;
use super::{LocalReader, Protocol, Reader};
use crate::base::supervise::Subtask;
use crate::device::Device;
use crate::schema::{NodeId, Schema};

const RETRY_INTERVAL: Duration = Duration::from_secs(1);
/// How long the tasks of the sockets get to end after a failure.
const SOCKET_END_TIMEOUT: Duration = Duration::from_millis(100);
/// The largest batch whose events are each published, so that a flap shows. A larger batch is published as one change.
const MAX_SEPARATE_EVENTS: usize = 32;
const MAX_BATCH: usize = 4096;

type Failure = Box<dyn std::error::Error + Send + Sync>;

pub(super) static PROTOCOL: Protocol =
    Protocol { name: "host", keys: &[], read: |_| Some(Reader::Local(Arc::new(Host))), listener: None };

#[derive(PartialEq)]
struct Host;

impl LocalReader for Host {
    fn sampled_leaves(&self, schema: &Schema) -> Vec<NodeId> {
        rows::counter_leaves(schema)
    }

    fn run<'a>(&'a self, device: &'a Arc<Device>) -> BoxFuture<'a, ()> {
        Box::pin(run(device))
    }
}

async fn run(device: &Device) {
    let Some(layout) = Layout::new(device.schema()) else {
        return device.report_failure("its modules have no list of interfaces as ietf-interfaces defines it");
    };
    let mut links = Links::default();
    loop {
        let Err(error) = watch_kernel(device, &layout, &mut links).await;
        device.report_failure(&format!("netlink: {error}"));
        tokio::time::sleep(RETRY_INTERVAL).await;
    }
}

/// Opens the netlink sockets and follows the kernel through them, until netlink fails.
async fn watch_kernel(device: &Device, layout: &Layout<'_>, links: &mut Links) -> Result<Infallible, Failure> {
    // Listening starts before the first read, so nothing falls in between. Requests have their own socket, since the
    // kernel drops replies too when events overrun one.
    let groups = [MulticastGroup::Link, MulticastGroup::Ipv4Ifaddr, MulticastGroup::Ipv6Ifaddr];
    let (listener, _, events) = rtnetlink::new_multicast_connection(&groups)?;
    let (requester, kernel, _) = rtnetlink::new_connection()?;
    let (mut listener, mut requester) = (Subtask::spawn(listener), Subtask::spawn(requester));
    let Err(failure) = follow_links(device, layout, links, &kernel, events.map(|(event, _)| event)).await;
    // A socket's task that has panicked shows only as a closed socket, so the panic is fetched from the task.
    let ended = async { tokio::join!(listener.join(), requester.join()) };
    let _ = tokio::time::timeout(SOCKET_END_TIMEOUT, ended).await;
    Err(failure)
}

/// Publishes all links, and then each change and each sample that is asked for, until netlink fails.
async fn follow_links(
    device: &Device,
    layout: &Layout<'_>,
    links: &mut Links,
    kernel: &Handle,
    events: impl Stream<Item = NetlinkMessage<RouteNetlinkMessage>> + Unpin,
) -> Result<Infallible, Failure> {
    let publish = |links: &Links| block_in_place(|| device.publish(layout.root(links)));
    let mut batches = events.ready_chunks(MAX_BATCH);
    read_all(kernel, links).await?;
    publish(links);
    loop {
        tokio::select! {
            batch = batches.next() => {
                let batch = batch.ok_or("the socket was closed")?;
                let is_storm = batch.len() > MAX_SEPARATE_EVENTS;
                for event in batch {
                    match event.payload {
                        NetlinkPayload::InnerMessage(message) => block_in_place(|| links.apply(message)),
                        NetlinkPayload::Overrun(_) => read_all(kernel, links).await?,
                        _ => continue,
                    }
                    if !is_storm {
                        publish(links);
                    }
                }
                if is_storm {
                    publish(links);
                }
            }
            () = device.sample_wanted() => {
                let begun = Instant::now();
                let dump: Vec<_> = kernel.link().get().execute().try_collect().await?;
                for link in &dump {
                    links.update_counters(link);
                }
                publish(links);
                device.sample_done(begun);
            }
        }
    }
}

/// Replaces `links` by a dump of the kernel's links and addresses.
async fn read_all(kernel: &Handle, links: &mut Links) -> Result<(), Failure> {
    let all_links: Vec<_> = kernel.link().get().execute().try_collect().await?;
    let addresses: Vec<_> = kernel.address().get().execute().try_collect().await?;
    block_in_place(|| links.replace_all(&all_links, &addresses));
    Ok(())
}
