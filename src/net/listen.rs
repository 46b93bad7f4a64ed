//! Accepts incoming connections. Handshakes run concurrently, so a silent peer holds up no other.

use std::io;
use std::net::SocketAddr;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;
use rustls::ServerConfig;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::mpsc;
use tokio::time::{Sleep, sleep_until};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use super::descriptors::{Priority, check_socket};
use super::renewed::Renewed;
use super::{Address, HANDSHAKE_TIMEOUT, Peer, ServerTls, Transport, tune};
use crate::base::limits::Limits;
use crate::base::text::LogThrottle;

/// A listener's TLS configuration. A reload may replace it with one from other files.
type Tls = Arc<Mutex<Arc<Renewed<ServerConfig>>>>;

/// The address and the TLS configuration to listen with. No port is open until it is bound.
#[derive(Clone)]
pub(crate) struct Listener {
    pub address: Address,
    pub priority: Priority,
    tls: Option<Tls>,
}

impl Listener {
    /// Makes a listener, and reads the files that `tls` names. `protocol` is the ALPN name.
    pub fn new(address: Address, tls: Option<&ServerTls>, protocol: &str) -> Result<Self, String> {
        let protocol = protocol.to_owned();
        let tls = tls.cloned().map(|tls| Renewed::new(tls.files(), move || tls.load(&protocol))).transpose()?;
        Ok(Self { address, priority: Priority::Data, tls: tls.map(|tls| Mutex::new(tls).into()) })
    }

    pub fn has_tls(&self) -> bool {
        self.tls.is_some()
    }

    /// Makes this listener's new connections use the TLS configuration of `other`.
    pub fn renew(&self, other: &Self) {
        if let Some((own, new)) = self.tls.as_ref().zip(other.tls.as_ref().map(|tls| tls.lock().clone())) {
            *own.lock() = new;
        }
    }

    pub async fn bind_udp(&self) -> Result<UdpSocket, String> {
        const BUFFER_BYTES: usize = 32 << 20;
        let socket = UdpSocket::bind((self.address.host.as_str(), self.address.port)).await;
        // A large buffer absorbs bursts. The kernel gives no more than net.core.rmem_max.
        let socket =
            socket.and_then(|socket| SockRef::from(&socket).set_recv_buffer_size(BUFFER_BYTES).map(|()| socket));
        socket.map_err(|error| format!("cannot listen on {}: {error}", self.address))
    }

    pub async fn bind(self, limits: &Arc<Limits>) -> Result<Incoming, String> {
        let fail = |error| format!("cannot listen on {}: {error}", self.address);
        let socket = TcpListener::bind((self.address.host.as_str(), self.address.port)).await.map_err(fail)?;
        let address = socket.local_addr().map_err(fail)?;
        let (ready, connections) = mpsc::channel(1);
        let has_tls = self.tls.is_some();
        let acceptor = Arc::new(Acceptor {
            tls: self.tls,
            priority: self.priority,
            limits: limits.clone(),
            ready: ready.clone(),
            log_throttle: Arc::default(),
        });
        tokio::spawn(async move {
            tokio::select! {
                () = acceptor.accept_all(socket) => {}
                () = ready.closed() => {}
            }
        });
        Ok(Incoming { address, has_tls, limits: limits.clone(), connections })
    }
}

struct Acceptor {
    tls: Option<Tls>,
    priority: Priority,
    limits: Arc<Limits>,
    ready: mpsc::Sender<Connection>,
    log_throttle: Arc<LogThrottle>,
}

impl Acceptor {
    async fn accept_all(self: Arc<Self>, socket: TcpListener) {
        let places = Arc::new(());
        let limit = &self.limits.connections;
        loop {
            match socket.accept().await {
                Ok((_, peer)) if Arc::strong_count(&places) > limit.get() => {
                    self.complain(&format!("{peer} is turned away: the listener has reached {limit}"));
                }
                Ok((tcp, peer)) => match check_socket(&tcp, self.priority) {
                    Ok(()) => {
                        tokio::spawn(self.clone().admit(tcp, Peer::new(peer, self.limits.clone()), places.clone()));
                    }
                    Err(reason) => self.complain(&format!("{peer} is turned away: {reason}")),
                },
                Err(error) => {
                    // The usual cause is a lack of file descriptors, which passes.
                    self.complain(&format!("cannot accept a connection: {error}"));
                    tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
        }
    }

    async fn admit(self: Arc<Self>, tcp: TcpStream, peer: Peer, place: Arc<()>) {
        let tls = self.tls.as_ref().map(|tls| tls.lock().clone());
        let handshake = async {
            tune(&tcp)?;
            Ok::<Box<dyn Transport>, io::Error>(match tls {
                Some(tls) => Box::new(TlsAcceptor::from(tls.get()).accept(tcp).await?),
                None => Box::new(tcp),
            })
        };
        let patience = HANDSHAKE_TIMEOUT.min(self.limits.login_time.duration());
        match tokio::time::timeout(patience, handshake).await.unwrap_or_else(|late| Err(late.into())) {
            Ok(transport) => {
                let log_throttle = self.log_throttle.clone();
                drop(self.ready.send(Connection { transport, peer, alarm: None, log_throttle, _place: place }).await)
            }
            Err(error) => self.complain(&format!("the handshake with {} failed: {error}", peer.address())),
        }
    }

    fn complain(&self, message: &str) {
        if self.log_throttle.is_due() {
            warn!("{message}");
        }
    }
}

/// An open port, in the form that tonic and axum accept. Dropping it closes the port.
pub(crate) struct Incoming {
    pub address: SocketAddr,
    pub has_tls: bool,
    limits: Arc<Limits>,
    connections: mpsc::Receiver<Connection>,
}

impl Incoming {
    /// Serves each connection in a task of its own, until `stop` is cancelled.
    pub async fn serve_each<F>(mut self, stop: CancellationToken, serve: impl Fn(Peer, Box<dyn Transport>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        while let Some(Some(Ok(connection))) = stop.run_until_cancelled(self.next()).await {
            tokio::spawn(stop.clone().run_until_cancelled_owned(serve(connection.peer.clone(), Box::new(connection))));
        }
    }
}

/// Passes a panic of the accepting task on to the server's task, which is supervised. Nothing else ends that task while
/// its [`Incoming`] exists.
fn accepting_task_has_died() -> ! {
    std::panic::resume_unwind(Box::new("the task that accepts connections has panicked"))
}

impl Stream for Incoming {
    type Item = io::Result<Connection>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.connections
            .poll_recv(context)
            .map(|connection| Some(Ok(connection.unwrap_or_else(|| accepting_task_has_died()))))
    }
}

impl axum::serve::Listener for Incoming {
    type Io = Connection;
    type Addr = Peer;

    async fn accept(&mut self) -> (Connection, Peer) {
        let Some(connection) = self.connections.recv().await else { accepting_task_has_died() };
        let peer = connection.peer.clone();
        (connection, peer)
    }

    fn local_addr(&self) -> io::Result<Peer> {
        Ok(Peer::new(self.address, self.limits.clone()))
    }
}

pub(crate) struct Connection {
    transport: Box<dyn Transport>,
    pub peer: Peer,
    /// The timer that wakes the reader when the peer's time to log in runs out.
    alarm: Option<Pin<Box<Sleep>>>,
    log_throttle: Arc<LogThrottle>,
    _place: Arc<()>,
}

impl Connection {
    fn unless_hung_up<T>(&self, context: &Context<'_>, write: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        match write {
            Poll::Pending if self.peer.is_hung_up(context.waker()) => Poll::Ready(Err(io::ErrorKind::TimedOut.into())),
            other => other,
        }
    }

    fn turn_away(&self, reason: String) -> io::Error {
        if self.log_throttle.is_due() {
            warn!("{} is turned away: {reason}", self.peer.address());
        }
        io::Error::new(io::ErrorKind::PermissionDenied, reason)
    }
}

impl axum::extract::connect_info::Connected<axum::serve::IncomingStream<'_, Incoming>> for Peer {
    fn connect_info(stream: axum::serve::IncomingStream<'_, Incoming>) -> Self {
        stream.remote_addr().clone()
    }
}

/// Puts the peer among the extensions of each request.
impl tonic::transport::server::Connected for Connection {
    type ConnectInfo = Peer;

    fn connect_info(&self) -> Peer {
        self.peer.clone()
    }
}

impl AsyncRead for Connection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Some(deadline) = self.peer.deadline() else {
            self.alarm = None;
            return Pin::new(&mut self.transport).poll_read(context, buffer);
        };
        self.alarm.take_if(|alarm| alarm.deadline() != deadline);
        if self.alarm.get_or_insert_with(|| Box::pin(sleep_until(deadline))).as_mut().poll(context).is_ready() {
            return Poll::Ready(Err(
                self.turn_away(format!("it has not logged in within {}", self.peer.limits().login_time))
            ));
        }
        let before = buffer.filled().len();
        ready!(Pin::new(&mut self.transport).poll_read(context, buffer))?;
        Poll::Ready(self.peer.count_bytes(buffer.filled().len() - before).map_err(|reason| self.turn_away(reason)))
    }
}

impl AsyncWrite for Connection {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.transport).poll_write(context, bytes);
        self.unless_hung_up(context, written)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.transport).poll_flush(context);
        self.unless_hung_up(context, flushed)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.transport).poll_shutdown(context)
    }
}
