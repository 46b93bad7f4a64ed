//! Accepts SSH connections, and offers logins and the subsystem `netconf`, but nothing else.

use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::StreamExt;
use russh::keys::PrivateKey;
use russh::server::{Auth, ChannelOpenHandle, Config, Handler, Msg, Session, VerifiedPublicKey};
use russh::{Channel, ChannelId, MethodKind, SshId};
use tokio::io::BufReader;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tracing::debug;

use super::session;
use crate::access::Principal;
use crate::broker::Broker;
use crate::net::{Incoming, Peer};

/// The most channels on one connection that have not asked for the subsystem yet.
const MAX_IDLE_CHANNELS: usize = 16;

/// Serves SSH until `stop` is cancelled, and then until each session has sent its last notifications.
pub(crate) async fn serve(mut incoming: Incoming, host_key: PrivateKey, broker: Arc<Broker>, stop: CancellationToken) {
    let mut config = Config {
        server_id: SshId::Standard("SSH-2.0-tagpush".into()),
        methods: methods(),
        keys: vec![host_key],
        // The broker slows wrong passwords itself, and a client may have many keys to try.
        auth_rejection_time: Duration::from_millis(50),
        // A subscriber may be silent for ever. TCP keepalives find a dead one.
        inactivity_timeout: None,
        // This many packets of a large message may go out in one write.
        event_buffer_size: 16,
        ..Config::default()
    };
    // russh would also sign with SHA-1.
    config.preferred.key.to_mut().retain(|algorithm| *algorithm != russh::keys::Algorithm::Rsa { hash: None });
    let config = Arc::new(config);
    let sessions = TaskTracker::new();
    while let Some(Some(Ok(connection))) = stop.run_until_cancelled(incoming.next()).await {
        let peer = connection.peer.address();
        let broker = broker.clone();
        let stop = stop.clone();
        let sessions = sessions.clone();
        let handler = Connection {
            broker,
            peer: connection.peer.clone(),
            who: None,
            refused_name: None,
            channels: HashMap::default(),
            stop,
            sessions,
        };
        // The connection is buffered, since russh reads the length of each packet apart from its content.
        let start = russh::server::run_stream(config.clone(), BufReader::new(connection), handler);
        tokio::spawn(async move {
            if let Err(error) = async { start.await?.await }.await {
                debug!(%peer, "the SSH connection ended: {error}");
            }
        });
    }
    sessions.close();
    sessions.wait().await;
}

fn methods() -> russh::MethodSet {
    [MethodKind::PublicKey, MethodKind::Password][..].into()
}

struct Connection {
    broker: Arc<Broker>,
    peer: Peer,
    who: Option<Principal>,
    /// The user name that a key was last refused for. It counts as a failed login only if nothing else succeeds.
    refused_name: Option<String>,
    channels: HashMap<ChannelId, Channel<Msg>>,
    stop: CancellationToken,
    sessions: TaskTracker,
}

impl Connection {
    fn admit(&mut self, who: Option<Principal>) -> Result<Auth, russh::Error> {
        self.who = who;
        if self.who.is_none() {
            return Ok(Auth::Reject { proceed_with_methods: Some(methods()), partial_success: false });
        }
        Ok(Auth::Accept)
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        if let Some(name) = self.refused_name.as_ref().filter(|_| self.who.is_none()) {
            self.broker.users.report_failure(name.as_bytes(), Some(self.peer.address()));
        }
    }
}

impl Handler for Connection {
    type Error = russh::Error;

    async fn auth_none(&mut self, _: &str) -> Result<Auth, Self::Error> {
        self.admit(self.broker.users.anyone(Some(self.peer.address())))
    }

    async fn auth_password(&mut self, name: &str, password: &str) -> Result<Auth, Self::Error> {
        let outcome = self
            .broker
            .users
            .authenticate(Some((name.as_bytes(), password.as_bytes())), Some(self.peer.address()))
            .await;
        self.admit(outcome.ok())
    }

    async fn auth_publickey(&mut self, name: &str, key: VerifiedPublicKey<'_>) -> Result<Auth, Self::Error> {
        self.refused_name = Some(name.into());
        self.admit(self.broker.users.with_key(name, &key.public_key.to_bytes()?, Some(self.peer.address())))
    }

    async fn channel_open_session(
        &mut self,
        channel: Channel<Msg>,
        reply: ChannelOpenHandle,
        _: &mut Session,
    ) -> Result<(), Self::Error> {
        if self.channels.len() < MAX_IDLE_CHANNELS {
            self.channels.insert(channel.id(), channel);
            reply.accept().await;
        }
        Ok(())
    }

    async fn channel_close(&mut self, id: ChannelId, _: &mut Session) -> Result<(), Self::Error> {
        self.channels.remove(&id);
        Ok(())
    }

    async fn subsystem_request(&mut self, id: ChannelId, name: &str, ssh: &mut Session) -> Result<(), Self::Error> {
        let (Some(channel), Some(who), "netconf") = (self.channels.remove(&id), &self.who, name) else {
            return ssh.channel_failure(id);
        };
        // The quota is checked here and not at login, since only here can a refusal give its reason.
        let admitted = self.peer.admit(&self.broker.quota(who));
        match admitted.and_then(|()| self.broker.open_session(who.clone()).map_err(|rpc_error| rpc_error.to_string())) {
            Ok(session) => {
                self.sessions.spawn(session::run(channel, self.broker.clone(), session, self.stop.clone()));
                ssh.channel_success(id)
            }
            Err(rpc_error) => {
                ssh.extended_data(id, 1, format!("{rpc_error}\n").into_bytes())?;
                ssh.channel_failure(id)
            }
        }
    }

    async fn shell_request(&mut self, id: ChannelId, ssh: &mut Session) -> Result<(), Self::Error> {
        ssh.channel_failure(id)
    }

    async fn exec_request(&mut self, id: ChannelId, _: &[u8], ssh: &mut Session) -> Result<(), Self::Error> {
        ssh.channel_failure(id)
    }
}
