//! Outgoing connections.

use std::net::IpAddr;
use std::str::FromStr;
use std::sync::Arc;
use std::{fmt, io};

use hyper_util::rt::TokioIo;
use rustls_pki_types::ServerName;
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tonic::transport::{Channel, Endpoint};

use super::{ClientTls, HANDSHAKE_TIMEOUT, Transport, tune};
use crate::text::{error_chain, quoted};

/// A host name or an IP address, and a port.
#[derive(Clone, Debug)]
pub(crate) struct Address {
    pub(super) host: String,
    pub(super) port: u16,
}

impl Address {
    pub fn is_loopback(&self) -> bool {
        self.host == "localhost" || self.host.parse::<IpAddr>().is_ok_and(|ip| ip.to_canonical().is_loopback())
    }
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (host, port) = text.rsplit_once(':')?;
            let host = match host.strip_prefix('[').and_then(|host| host.strip_suffix(']')) {
                Some(ip) => ip.parse::<IpAddr>().is_ok().then_some(ip)?,
                None => (!host.contains(':') && ServerName::try_from(host).is_ok()).then_some(host)?,
            };
            Some(Self { host: host.to_owned(), port: port.parse().ok()? })
        };
        // What stands before an "@" may be a password.
        let shown = text.rsplit('@').next().unwrap_or_default();
        parse().ok_or_else(|| {
            format!("{} is not a bare host and port, such as \"127.0.0.1:57400\" or \"[::1]:57400\"", quoted(shown))
        })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

/// Where and how to connect. The name is resolved anew for each connection.
#[derive(Clone)]
pub(crate) struct Dialer {
    pub address: Address,
    tls: Option<(TlsConnector, ServerName<'static>)>,
}

impl Dialer {
    /// Reads the files that `tls` names.
    pub fn new(address: Address, tls: Option<&ClientTls>) -> Result<Self, String> {
        let load = |tls: &ClientTls| {
            let name = tls.server_name.as_ref().unwrap_or(&address.host);
            let name = name.clone().try_into().map_err(|_| format!("{} is not a server name", quoted(name)))?;
            Ok::<_, String>((Arc::new(tls.load()?).into(), name))
        };
        Ok(Self { tls: tls.map(load).transpose()?, address })
    }

    pub async fn grpc_channel(&self) -> Result<Channel, String> {
        let scheme = if self.tls.is_some() { "https" } else { "http" };
        let endpoint =
            Endpoint::from_shared(format!("{scheme}://{}", self.address)).map_err(|error| error_chain(&error))?;
        let dialer = self.clone();
        let connector = tower::service_fn(move |_| dialer.clone().connect());
        endpoint.connect_with_connector(connector).await.map_err(|error| {
            let cause = std::error::Error::source(&error);
            error_chain(cause.unwrap_or(&error))
        })
    }

    async fn connect(self) -> io::Result<TokioIo<Box<dyn Transport>>> {
        let connect = async {
            let tcp = TcpStream::connect((self.address.host.as_str(), self.address.port)).await;
            let tcp = tcp.map_err(|error| io::Error::other(format!("cannot connect: {error}")))?;
            tune(&tcp)?;
            let Some((connector, name)) = self.tls else { return Ok(Box::new(tcp) as Box<dyn Transport>) };
            match connector.connect(name, tcp).await {
                Ok(tls) => Ok(Box::new(tls) as _),
                Err(error) => Err(handshake_failure(&error)),
            }
        };
        let timed_out = |_| io::Error::other(format!("cannot connect: no answer within {HANDSHAKE_TIMEOUT:?}"));
        tokio::time::timeout(HANDSHAKE_TIMEOUT, connect).await.map_err(timed_out)?.map(TokioIo::new)
    }
}

fn handshake_failure(error: &io::Error) -> io::Error {
    let may_be_plain = match error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) {
        Some(cause) => matches!(cause, rustls::Error::InvalidMessage(_)),
        None => true,
    };
    let hint = if may_be_plain { " (does the other end speak TLS?)" } else { "" };
    io::Error::other(format!("the TLS handshake failed: {error}{hint}"))
}
