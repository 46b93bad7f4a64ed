//! Incoming connections. Handshakes run side by side, so a silent peer holds up no other.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::Stream;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::Sleep;
use tokio_rustls::TlsAcceptor;
use tracing::warn;

use super::{Address, HANDSHAKE_TIMEOUT, ServerTls, Transport, tune};
use crate::text::Complaints;

/// Further peers wait in the kernel's backlog.
const MAX_CONNECTIONS: usize = 4096;

/// Where and how to listen. No port is open yet.
#[derive(Clone)]
pub(crate) struct Listener {
    pub address: Address,
    tls: Option<Arc<Mutex<TlsAcceptor>>>,
}

impl Listener {
    /// Reads the files that `tls` names. `protocol` is the ALPN name.
    pub fn new(address: Address, tls: Option<&ServerTls>, protocol: &str) -> Result<Self, String> {
        let tls = tls.map(|tls| tls.load(protocol)).transpose()?;
        Ok(Self { address, tls: tls.map(|config| Mutex::new(Arc::new(config).into()).into()) })
    }

    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Gives new connections the certificate of another.
    pub fn renew(&self, other: &Self) {
        if let Some((own, new)) = self.tls.as_ref().zip(other.tls.as_ref().map(|tls| tls.lock().clone())) {
            *own.lock() = new;
        }
    }

    pub async fn bind_udp(&self) -> Result<UdpSocket, String> {
        const BUFFER_BYTES: usize = 32 << 20;
        let socket = UdpSocket::bind((self.address.host.as_str(), self.address.port)).await;
        // For bursts. The kernel gives no more than net.core.rmem_max.
        let socket =
            socket.and_then(|socket| SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES).map(|()| socket));
        socket.map_err(|error| format!("cannot listen on {}: {error}", self.address))
    }

    pub async fn bind(self) -> Result<Incoming, String> {
        let fail = |error| format!("cannot listen on {}: {error}", self.address);
        let socket = TcpListener::bind((self.address.host.as_str(), self.address.port)).await.map_err(fail)?;
        let address = socket.local_addr().map_err(fail)?;
        let ((ready, connections), has_tls) = (mpsc::channel(1), self.tls.is_some());
        let acceptor = Arc::new(Acceptor { tls: self.tls, ready: ready.clone(), complaints: Complaints::default() });
        tokio::spawn(async move {
            tokio::select! {
                () = acceptor.accept_all(socket) => {}
                () = ready.closed() => {}
            }
        });
        Ok(Incoming { address, has_tls, connections })
    }
}

struct Acceptor {
    tls: Option<Arc<Mutex<TlsAcceptor>>>,
    ready: mpsc::Sender<Connection>,
    complaints: Complaints,
}

impl Acceptor {
    async fn accept_all(self: Arc<Self>, socket: TcpListener) {
        let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        while let Ok(place) = places.clone().acquire_owned().await {
            match socket.accept().await {
                Ok((tcp, peer)) => drop(tokio::spawn(self.clone().admit(tcp, peer, place))),
                Err(error) => {
                    // Mostly a lack of file descriptors, which passes.
                    self.complain(&format!("cannot accept a connection: {error}"));
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    async fn admit(self: Arc<Self>, tcp: TcpStream, peer: SocketAddr, place: OwnedSemaphorePermit) {
        let tls = self.tls.as_ref().map(|tls| tls.lock().clone());
        let handshake = async {
            tune(&tcp)?;
            Ok::<Box<dyn Transport>, io::Error>(match tls {
                Some(tls) => Box::new(tls.accept(tcp).await?),
                None => Box::new(tcp),
            })
        };
        match tokio::time::timeout(HANDSHAKE_TIMEOUT, handshake).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(transport) => {
                drop(self.ready.send(Connection { transport, peer, probation: None, _place: place }).await)
            }
            Err(error) => self.complain(&format!("the handshake with {peer} failed: {error}")),
        }
    }

    fn complain(&self, message: &str) {
        if self.complaints.is_due() {
            warn!("{message}");
        }
    }
}

/// An open port, as tonic and axum take it. Dropping it closes the port.
pub(crate) struct Incoming {
    pub address: SocketAddr,
    pub has_tls: bool,
    connections: mpsc::Receiver<Connection>,
}

impl Stream for Incoming {
    type Item = io::Result<Connection>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.connections.poll_recv(context).map(|connection| connection.map(Ok))
    }
}

impl axum::serve::Listener for Incoming {
    type Io = Connection;
    type Addr = SocketAddr;

    async fn accept(&mut self) -> (Connection, SocketAddr) {
        let Some(connection) = self.connections.recv().await else { return std::future::pending().await };
        let peer = connection.peer;
        (connection, peer)
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.address)
    }
}

pub(crate) struct Connection {
    transport: Box<dyn Transport>,
    pub peer: SocketAddr,
    probation: Option<(Probation, Pin<Box<Sleep>>)>,
    _place: OwnedSemaphorePermit,
}

/// The time in which a peer must log in.
#[derive(Clone, Default)]
pub(crate) struct Probation(Arc<AtomicBool>);

impl Probation {
    pub fn end(&self) {
        self.0.store(true, Ordering::Relaxed);
    }
}

impl Connection {
    /// Reads fail after `limit`, unless the probation has been ended.
    pub fn put_on_probation(&mut self, limit: Duration) -> Probation {
        self.probation.insert((Probation::default(), Box::pin(tokio::time::sleep(limit)))).0.clone()
    }
}

/// The address of the other end, as axum gives it to a handler.
#[derive(Clone)]
pub(crate) struct Peer(pub SocketAddr);

impl axum::extract::connect_info::Connected<axum::serve::IncomingStream<'_, Incoming>> for Peer {
    fn connect_info(stream: axum::serve::IncomingStream<'_, Incoming>) -> Self {
        Self(*stream.remote_addr())
    }
}

/// Puts the peer's address among the extensions of each request.
impl tonic::transport::server::Connected for Connection {
    type ConnectInfo = SocketAddr;

    fn connect_info(&self) -> SocketAddr {
        self.peer
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.probation.take_if(|(probation, _)| probation.0.load(Ordering::Relaxed));
        if self.probation.as_mut().is_some_and(|(_, limit)| limit.as_mut().poll(context).is_ready()) {
            return Poll::Ready(Err(io::Error::new(io::ErrorKind::TimedOut, "the peer did not log in")));
        }
        Pin::new(&mut self.transport).poll_read(context, buffer)
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.transport).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_shutdown(context)
    }
}
