//! Data in. Each protocol keeps a device's data up to date, and reports to the device what goes wrong.
//!
//! A new protocol is a file with a [`Protocol`], and a line in [`PROTOCOLS`].

pub(crate) mod decode;
pub(crate) mod dial_out;
mod file;
pub(crate) mod gnmi;
mod host;
pub(crate) mod member;
mod module_cache;
mod module_changes;
pub(crate) mod netconf;
pub(crate) mod recording;
pub(crate) mod replay;
mod senders;
mod settings;
pub(crate) mod udp_notif;

use std::any::Any;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::{Arc, LazyLock};

use futures_util::future::BoxFuture;
use indexmap::IndexSet;
use tokio::net::UdpSocket;
use tokio_util::sync::CancellationToken;

pub(crate) use self::module_cache::{CachedFiles, ModuleCache};
pub(crate) use self::module_changes::ModuleChanges;
pub(crate) use self::senders::{Sender, Senders};
use self::settings::Access;
pub(crate) use self::settings::Settings;
use crate::base::text::quoted;
use crate::device::{Device, ModuleState, Previewer, Router, StalenessPolicy};
use crate::model::Model;
use crate::net::{Incoming, Listener};
use crate::platform::Platform;
use crate::schema::{NodeId, Schema};
use crate::selection::Filter;

pub(crate) static PROTOCOLS: [&Protocol; 8] = [
    &host::PROTOCOL,
    &file::PROTOCOL,
    &gnmi::PROTOCOL,
    &netconf::PROTOCOL,
    &udp_notif::PROTOCOL,
    &dial_out::PROTOCOL,
    &gnmi::TUNNEL_PROTOCOL,
    &replay::PROTOCOL,
];

pub(crate) struct Protocol {
    /// The value of `source` that chooses the protocol.
    pub name: &'static str,
    /// The protocol's keys of a `[[device]]`, in groups.
    keys: &'static [&'static [&'static str]],
    /// Reads those keys, and reports each problem to the table.
    read: fn(&Settings<'_>) -> Option<Reader>,
    /// The server, if routers connect to the broker. Its key in `[listen]` is the protocol's name.
    pub listener: Option<SourceListener>,
}

impl PartialEq for Protocol {
    fn eq(&self, other: &Self) -> bool {
        self.name == other.name
    }
}

pub(crate) struct SourceListener {
    /// The name of the listener in the log.
    pub title: &'static str,
    pub server: Server,
}

/// The function that serves a listener's socket until the token is cancelled.
pub(crate) enum Server {
    /// A listener on TCP, whose TLS offers HTTP/2.
    Grpc(Serve<Incoming>),
    Udp(Serve<UdpSocket>),
}

type Serving = BoxFuture<'static, Result<(), String>>;
type Serve<Socket> = fn(Socket, Arc<Senders>, CancellationToken) -> Serving;

impl Server {
    /// Opens the port of `listener`. Returns its address, and the future that serves it.
    pub async fn bind(
        &self,
        listener: &Listener,
        senders: Arc<Senders>,
        stop: CancellationToken,
    ) -> Result<(SocketAddr, Serving), String> {
        match self {
            Self::Grpc(serve) => {
                let incoming = listener.clone().bind(&senders.limits).await?;
                Ok((incoming.address, serve(incoming, senders, stop)))
            }
            Self::Udp(serve) => {
                let socket = listener.bind_udp().await?;
                Ok((socket.local_addr().map_err(|error| error.to_string())?, serve(socket, senders, stop)))
            }
        }
    }
}

/// How one device gets its data. Readers hold passwords, so none is `Debug`.
#[derive(Clone)]
enum Reader {
    Local(Arc<dyn LocalReader>),
    /// The broker connects to the router.
    Dialled(Arc<dyn RouterClient>),
    /// The router connects to the protocol's listener.
    Sender(Sender),
    /// What a router has once sent is played back from a file.
    Recording(PathBuf),
}

/// A source on the broker's own machine, which publishes whole snapshots.
trait LocalReader: SameSettings {
    /// Returns the leaves that it reads only when the device asks for a sample.
    fn sampled_leaves(&self, _: &Schema) -> Vec<NodeId> {
        Vec::new()
    }

    /// Returns what would go wrong if it ran now.
    fn problems(&self, _: &Schema) -> Vec<String> {
        Vec::new()
    }

    /// Keeps publishing the device's data.
    fn run<'a>(&'a self, device: &'a Arc<Device>) -> BoxFuture<'a, ()>;
}

/// The client of a protocol in which the broker connects to a router.
trait RouterClient: SameSettings {
    /// Keeps the router subscribed to what is wanted of it. Tells `new_modules` when the router has other modules than its
    /// model. Never returns.
    fn run<'a>(&'a self, router: &'a Router, new_modules: &'a Arc<ModuleChanges>) -> BoxFuture<'a, ()>;

    fn access(&self) -> &Access;

    /// Returns where the router's modules or its list of them go, if they are kept.
    fn module_cache(&self) -> Option<&ModuleCache>;

    /// Returns how the router would be asked, as far as its settings and its modules say.
    fn previewer(&self, device: &Device) -> Arc<dyn Previewer>;

    /// Returns the pinned paths that can be looked up in the modules as they are written.
    fn pinned_paths(&self) -> Vec<&String> {
        Vec::new()
    }

    /// Returns how the listener knows the router, if the connection goes through a tunnel that the router opens.
    fn sender(&self) -> Option<&Sender> {
        None
    }
}

/// `PartialEq` for trait objects. A reload leaves a reader running if its settings are the same.
trait SameSettings: Any + Send + Sync {
    fn is_same_as(&self, other: &dyn Any) -> bool;
}

impl<T: Any + PartialEq + Send + Sync> SameSettings for T {
    fn is_same_as(&self, other: &dyn Any) -> bool {
        other.downcast_ref() == Some(self)
    }
}

/// Where one device's data comes from, as its settings say.
#[derive(Clone)]
pub(crate) struct Source {
    pub protocol: &'static Protocol,
    pub staleness: StalenessPolicy,
    /// Whether a tag query may ask for bulk lists without saying so.
    gives_bulk: bool,
    /// The platform, if the settings name one.
    pub platform: Option<&'static Platform>,
    reader: Reader,
}

impl PartialEq for Source {
    fn eq(&self, other: &Self) -> bool {
        let has_same_reader = match (&self.reader, &other.reader) {
            (Reader::Local(a), Reader::Local(b)) => (**a).is_same_as(&**b),
            (Reader::Dialled(a), Reader::Dialled(b)) => (**a).is_same_as(&**b),
            (Reader::Sender(a), Reader::Sender(b)) => a == b,
            (Reader::Recording(a), Reader::Recording(b)) => a == b,
            _ => false,
        };
        (self.protocol, self.staleness, self.platform) == (other.protocol, other.staleness, other.platform)
            && has_same_reader
    }
}

/// Returns the keys of all protocols, each once.
pub(crate) fn keys() -> &'static [&'static str] {
    static KEYS: LazyLock<Vec<&str>> = LazyLock::new(|| {
        IndexSet::<_>::from_iter(PROTOCOLS.iter().flat_map(|protocol| protocol.keys.concat())).into_iter().collect()
    });
    &KEYS
}

impl Protocol {
    pub fn has_key(&self, key: &str) -> bool {
        self.keys.iter().any(|own| own.contains(&key))
    }
}

impl Source {
    /// Reads the keys of a `[[device]]` that say where its data comes from.
    pub fn read(settings: &Settings<'_>) -> Option<Self> {
        let entry = settings.entry;
        entry.require(&["source"]);
        let protocol = entry.choice("source", &PROTOCOLS.map(|protocol| (protocol.name, protocol)))?;
        // Only the device's own keys are refused, since a group may serve several protocols.
        for key in entry.own_keys().filter(|key| keys().contains(key) && !protocol.has_key(key)) {
            entry.refuse(key, format!("the source \"{}\" takes no {key}", protocol.name));
        }
        let reader = (protocol.read)(settings)?;
        let staleness = if let Reader::Local(_) = reader { StalenessPolicy::default() } else { settings.staleness() };
        let gives_bulk = !matches!(reader, Reader::Dialled(_)) || entry.boolean("bulk") == Some(true);
        let platform = if let Reader::Local(_) = reader { None } else { settings.platform() };
        Some(Self { protocol, staleness, gives_bulk, platform, reader })
    }

    pub fn new_device(&self, name: &str, model: Arc<Model>, modules: ModuleState) -> Device {
        let mut device = match &self.reader {
            Reader::Local(reader) if modules == ModuleState::Known => {
                Device::local(name, self.protocol.name, reader.sampled_leaves(&model.schema), model)
            }
            // Only a router can be without its modules, so one stands in for a local device meanwhile.
            _ => Device::router(name, self.protocol.name, model, modules),
        };
        device.gives_bulk = self.gives_bulk;
        self.prepare(&device);
        device
    }

    /// Tells `device` its platform, and how it would be asked before it has been reached.
    pub fn prepare(&self, device: &Device) {
        device.name_platform(self.platform);
        device.set_previewer(if let Reader::Dialled(client) = &self.reader {
            Some(client.previewer(device))
        } else {
            None
        });
    }

    /// Returns whether the source can be read by an outline of the modules, and can keep what none describes.
    pub fn can_do_without_modules(&self) -> bool {
        self.protocol.has_key(settings::UNDESCRIBED_KEY)
    }

    /// Returns whether the broker asks the router for its data.
    pub fn is_dialled(&self) -> bool {
        matches!(self.reader, Reader::Dialled(_))
    }

    /// Returns the router's address, as the status shows it.
    pub fn address(&self) -> Option<String> {
        match &self.reader {
            Reader::Dialled(client) if client.sender().is_none() => Some(client.access().address.to_string()),
            _ => self.sender().map(|sender| sender.address.to_string()),
        }
    }

    pub fn is_router(&self) -> bool {
        !matches!(self.reader, Reader::Local(_))
    }

    /// Returns how the listener knows the router, if the router connects to the broker.
    pub fn sender(&self) -> Option<&Sender> {
        match &self.reader {
            Reader::Sender(sender) => Some(sender),
            Reader::Dialled(client) => client.sender(),
            Reader::Local(_) | Reader::Recording(_) => None,
        }
    }

    /// Returns where the router's modules go, or its list of them, if they are kept.
    pub fn module_cache(&self) -> Option<&ModuleCache> {
        if let Reader::Dialled(client) = &self.reader { client.module_cache() } else { None }
    }

    /// Returns why only one member of a cluster can read the device, if that is so.
    pub fn reason_to_pin(&self) -> Option<&'static str> {
        match self.reader {
            Reader::Local(_) | Reader::Recording(_) => Some("this source is of one machine"),
            _ => self.sender().map(|_| "this device sends to one address"),
        }
    }

    /// Returns what would go wrong if the source ran now, as far as that shows without connecting anywhere.
    pub fn problems(&self, device: &Device) -> Vec<String> {
        match &self.reader {
            Reader::Local(reader) => reader.problems(device.schema()),
            Reader::Recording(path) => {
                recording::read(path, device.limits()).map_or_else(|fault| vec![fault], |read| read.faults)
            }
            Reader::Dialled(client) if !device.awaits_modules() && device.model.undescribed().is_none() => {
                let problem = |path: &String| {
                    let filter = Filter::xpath(path, Default::default(), device.limits()).ok()?;
                    let names = filter.compile(device.schema(), &device.tags()).ok()?.unresolved_names;
                    Some(format!(
                        "the pinned path {} selects nothing: {}",
                        quoted(path),
                        names.missing_steps.get(&0)?.message
                    ))
                };
                client.pinned_paths().into_iter().filter_map(problem).collect()
            }
            Reader::Dialled(_) | Reader::Sender(_) => Vec::new(),
        }
    }

    /// Keeps the device's data up to date. Tells `new_modules` when a router has other modules than its model.
    pub async fn run(&self, device: &Arc<Device>, new_modules: &Arc<ModuleChanges>) {
        if let Reader::Local(reader) = &self.reader {
            reader.run(device).await;
        } else if let Some(router) = device.as_router() {
            let _fresh = router.keep_fresh(self.staleness);
            if let Reader::Recording(path) = &self.reader {
                Box::pin(replay::run(path, &router)).await;
            }
            self.keep_subscribed(&router, new_modules).await;
            // The listener writes the data of a router that connects by itself, and the data must still age.
            std::future::pending().await
        }
    }

    /// Never returns for a router that the broker connects to, and returns at once for any other source.
    pub async fn keep_subscribed(&self, router: &Router, new_modules: &Arc<ModuleChanges>) {
        if let Reader::Dialled(client) = &self.reader {
            client.run(router, new_modules).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};

    use super::*;
    use crate::dev::testing::{data, interfaces_model};

    /// Panics on its first two runs, and then publishes.
    struct Unsteady(AtomicU32);

    impl PartialEq for Unsteady {
        fn eq(&self, _: &Self) -> bool {
            true
        }
    }

    impl LocalReader for Unsteady {
        fn run<'a>(&'a self, device: &'a Arc<Device>) -> BoxFuture<'a, ()> {
            Box::pin(async {
                assert!(self.0.fetch_add(1, Ordering::Relaxed) >= 2, "injected");
                device.publish(data(
                    device.schema(),
                    r#"{"ietf-interfaces:interfaces": {"interface": [{"name": "e"}]}}"#,
                ));
            })
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_local_source_that_panics_is_shown_as_failing_and_started_again() {
        let reader = Reader::Local(Arc::new(Unsteady(0.into())));
        let source = Source {
            protocol: &file::PROTOCOL,
            staleness: StalenessPolicy::default(),
            gives_bulk: true,
            platform: None,
            reader,
        };
        let (device, new_modules) =
            (Arc::new(source.new_device("d", interfaces_model(), ModuleState::Known)), Arc::default());
        device.supervise(|| source.run(&device, &new_modules)).await;
        let status = device.status();
        assert_eq!((status.state.name(), status.errors, status.leaves), ("up", 2, 1));
        assert!(status.last_error.unwrap().message.contains("panicked"));
    }
}
