//! The gRPC client with which commands reach a running broker.

use std::path::PathBuf;
use std::time::Duration;

use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;
use tonic::{Code, Request, Response, Status};

use super::{Failure, Outcome};
use crate::net::{Address, ClientTls, Dialer};
use crate::wire::describe;
use crate::wire::proto::broker_client::BrokerClient;

const DEFAULT_SERVER: &str = "127.0.0.1:57400";
const PASSWORD_VARIABLE: &str = "TAGPUSH_PASSWORD";
const REPLY_TIMEOUT: Duration = Duration::from_secs(30);
/// The largest reply to accept. The XPath for a large schema can exceed gRPC's default limit.
const MAX_REPLY_BYTES: usize = 256 << 20;

#[derive(clap::Args)]
#[command(next_help_heading = "Connection")]
#[group(skip)]
pub(super) struct Connection {
    /// The broker's gRPC address; plain text to loopback, TLS to any other [default: 127.0.0.1:57400]
    #[arg(long, value_name = "ADDR")]
    pub server: Option<Address>,
    /// Log in as this user, with the password in TAGPUSH_PASSWORD
    #[arg(long, env = "TAGPUSH_USER", value_name = "NAME")]
    user: Option<String>,
    /// Use TLS, even to loopback; so does any of the options below
    #[arg(long)]
    tls: bool,
    /// Trust this authority rather than the system's
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Show this client certificate
    #[arg(long, value_name = "FILE", requires = "key")]
    cert: Option<PathBuf>,
    /// The key of that certificate
    #[arg(long, value_name = "FILE", requires = "cert")]
    key: Option<PathBuf>,
    /// The name that the broker's certificate must have
    #[arg(long, value_name = "NAME")]
    server_name: Option<String>,
    /// Accept any certificate
    #[arg(long)]
    skip_verify: bool,
    /// Use no TLS, even off loopback
    #[arg(long, conflicts_with_all = ["tls", "ca", "cert", "server_name", "skip_verify"])]
    insecure: bool,
}

pub(super) struct Client {
    broker: BrokerClient<Channel>,
    address: Address,
    credentials: Option<[AsciiMetadataValue; 2]>,
}

impl Connection {
    pub async fn open(self) -> Outcome<Client> {
        let address = self.server.map_or_else(|| DEFAULT_SERVER.parse(), Ok).map_err(Failure::Usage)?;
        let asks_for_tls =
            self.tls || self.skip_verify || self.ca.is_some() || self.cert.is_some() || self.server_name.is_some();
        let tls = (asks_for_tls || !(address.is_loopback() || self.insecure)).then_some(ClientTls {
            ca: self.ca,
            cert: self.cert,
            key: self.key,
            server_name: self.server_name,
            skip_verify: self.skip_verify,
            ..ClientTls::default()
        });
        let credentials = self.user.as_deref().map(credentials).transpose()?;
        let dialer = Dialer::new(address.clone(), tls.as_ref()).map_err(Failure::Usage)?;
        let channel = dialer
            .grpc_channel()
            .await
            .map_err(|reason| Failure::Runtime(format!("no broker at {address}: {reason}")))?;
        Ok(Client {
            broker: BrokerClient::new(channel).max_decoding_message_size(MAX_REPLY_BYTES),
            address,
            credentials,
        })
    }
}

fn credentials(user: &str) -> Outcome<[AsciiMetadataValue; 2]> {
    let password = std::env::var(PASSWORD_VARIABLE)
        .map_err(|_| Failure::Usage(format!("set {PASSWORD_VARIABLE} to the password")))?;
    let value = |text: &str| {
        text.as_bytes()
            .try_into()
            .map_err(|_| Failure::Usage("a user name or a password holds a control character".into()))
    };
    Ok([value(user)?, value(&password)?])
}

impl Client {
    /// Makes one gRPC call, with the user's credentials and a time limit.
    pub async fn call<M, R>(
        &self,
        message: M,
        rpc: impl AsyncFnOnce(&mut BrokerClient<Channel>, Request<M>) -> Result<Response<R>, Status>,
    ) -> Outcome<R> {
        let mut request = Request::new(message);
        for (name, value) in ["username", "password"].into_iter().zip(self.credentials.iter().flatten()) {
            request.metadata_mut().insert(name, value.clone());
        }
        match tokio::time::timeout(REPLY_TIMEOUT, rpc(&mut self.broker.clone(), request)).await {
            Ok(reply) => reply.map(Response::into_inner).map_err(|status| self.failure(&status)),
            Err(_) => Err(Failure::Runtime(format!("{} did not answer within {REPLY_TIMEOUT:?}", self.address))),
        }
    }

    /// Converts a gRPC status to a failure: a usage error if the request was at fault, or else a runtime error.
    pub fn failure(&self, status: &Status) -> Failure {
        let message = describe(status);
        let identity = status.metadata().get("error-app-tag").and_then(|tag| tag.to_str().ok());
        match (status.code(), identity) {
            (Code::ResourceExhausted, Some(identity)) => Failure::Runtime(format!("{message} ({identity})")),
            (_, Some(identity)) => Failure::Usage(format!("{message} ({identity})")),
            (Code::InvalidArgument, None) => Failure::Usage(message),
            (Code::Unauthenticated, _) if self.credentials.is_none() => {
                Failure::Runtime(format!("{message}; give --user, and set {PASSWORD_VARIABLE}"))
            }
            _ => Failure::Runtime(format!("{}: {message}", self.address)),
        }
    }
}
