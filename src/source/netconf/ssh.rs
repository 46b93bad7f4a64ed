//! Opens an SSH connection to a router, checks its host key, logs in, and starts the subsystem `netconf`.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use russh::client::{self, Config, GexParams, Handle, Handler, KeyboardInteractiveAuthResponse as Challenge, Msg};
use russh::keys::{
    Algorithm, HashAlg, PrivateKey, PrivateKeyWithHashAlg, PublicKey, PublicKeyOrCertificate, known_hosts,
};
use russh::{Channel, ChannelMsg, MethodKind, Preferred, SshId, cipher, kex, mac};

use super::Settings;
use crate::base::text;
use crate::net::{Address, Dialer};
use crate::upstream::SourceError;

const LOGIN_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_KEY_BYTES: u64 = 1 << 20;
/// The most rounds of questions that are answered in a keyboard-interactive login.
const MAX_CHALLENGES: usize = 4;

/// Which host key a device may have.
#[derive(Clone, PartialEq)]
pub(crate) enum HostKeyPolicy {
    /// The key with this SHA-256 fingerprint. The key itself is there too if the settings gave it.
    Fingerprint(String, Option<Box<PublicKey>>),
    KnownHosts(PathBuf),
    Any,
}

impl HostKeyPolicy {
    /// Parses the setting `host-key`, which is a fingerprint or a public key.
    pub fn from_key(text: &str) -> Result<Self, &'static str> {
        match (text.trim(), PublicKey::from_openssh(text.trim())) {
            (_, Ok(key)) => Ok(Self::Fingerprint(fingerprint(&key), Some(key.into()))),
            (text, _) if text.starts_with("SHA256:") => Ok(Self::Fingerprint(text.trim_end_matches('=').into(), None)),
            _ => Err("not a fingerprint (SHA256:...) or a public key (ssh-ed25519 AAAA...)"),
        }
    }

    /// Returns the accepted keys for `address` that are known in full.
    fn known_keys(&self, address: &Address) -> Vec<PublicKey> {
        match self {
            Self::KnownHosts(path) => {
                let found = known_hosts::known_host_keys_path(&address.host, address.port, path);
                found.unwrap_or_default().into_iter().map(|(_, key)| key).collect()
            }
            Self::Fingerprint(_, key) => key.as_deref().cloned().into_iter().collect(),
            Self::Any => Vec::new(),
        }
    }
}

fn fingerprint(key: &PublicKey) -> String {
    key.fingerprint(HashAlg::Sha256).to_string()
}

pub(crate) fn read_private_key(path: &Path) -> Result<PrivateKey, String> {
    let text = text::read(path, MAX_KEY_BYTES).map_err(|error| format!("{}: {error}", path.display()))?.text;
    // The parser's own error may quote the key.
    russh::keys::decode_secret_key(&text::normalize_pem(&text), None)
        .map_err(|_| format!("{}: not a private key without a passphrase", path.display()))
}

#[derive(Debug, thiserror::Error)]
pub(super) enum SshError {
    #[error("SSH: {0}")]
    Protocol(#[from] russh::Error),
    #[error("{0}")]
    Refused(String),
}

/// The handler of an SSH client, which refuses a host key that the policy does not accept.
pub(super) struct HostKeyChecker {
    host_key_policy: HostKeyPolicy,
    known: Vec<PublicKey>,
}

impl Handler for HostKeyChecker {
    type Error = SshError;

    async fn check_server_key(&mut self, offered: &PublicKeyOrCertificate) -> Result<bool, SshError> {
        let offered = match offered {
            PublicKeyOrCertificate::PublicKey { key, .. } => fingerprint(key),
            PublicKeyOrCertificate::Certificate(certificate) => {
                certificate.public_key().fingerprint(HashAlg::Sha256).to_string()
            }
        };
        let fault = match &self.host_key_policy {
            HostKeyPolicy::Fingerprint(expected, _) if *expected != offered => "is not the one in host-key".into(),
            HostKeyPolicy::KnownHosts(path) if self.known.is_empty() => {
                format!("is not in {}; if it is right, give it as host-key", path.display())
            }
            HostKeyPolicy::KnownHosts(path) if !self.known.iter().any(|key| fingerprint(key) == offered) => {
                format!("is not the one in {}", path.display())
            }
            _ => return Ok(true),
        };
        Err(SshError::Refused(format!("the host key {offered} {fault}")))
    }
}

/// An SSH channel on which the subsystem `netconf` runs.
pub(super) struct Transport {
    /// Dropping the handle ends the connection.
    pub handle: Handle<HostKeyChecker>,
    pub channel: Channel<Msg>,
    /// The bytes that have already arrived on the channel.
    pub received: Vec<u8>,
}

/// Returns the algorithms to offer, the best first. The weak ones come last, and only if the router `has_legacy_crypto`.
fn algorithms(has_legacy_crypto: bool) -> Preferred {
    let mut preferred = Preferred::default();
    let nist_curves = [kex::ECDH_SHA2_NISTP256, kex::ECDH_SHA2_NISTP384, kex::ECDH_SHA2_NISTP521];
    // The large groups that follow are slow.
    let first_group = preferred.kex.iter().position(|name| *name == kex::DH_GEX_SHA256).unwrap_or(0);
    preferred.kex.to_mut().splice(first_group..first_group, nist_curves);
    preferred.cipher.to_mut().push(cipher::AES_128_GCM);
    if has_legacy_crypto {
        preferred.kex.to_mut().extend([kex::DH_G14_SHA1, kex::DH_GEX_SHA1, kex::DH_G1_SHA1]);
        preferred.cipher.to_mut().extend([cipher::AES_256_CBC, cipher::AES_192_CBC, cipher::AES_128_CBC]);
        preferred.mac.to_mut().extend([mac::HMAC_SHA1_ETM, mac::HMAC_SHA1]);
    } else {
        preferred.key.to_mut().retain(|algorithm| *algorithm != Algorithm::Rsa { hash: None });
    }
    preferred
}

/// Describes a failed login. If the two ends have no algorithm in common, it says which the router has.
fn describe(error: &SshError, has_legacy_crypto: bool) -> String {
    let SshError::Protocol(russh::Error::NoCommonAlgo { theirs, .. }) = error else { return error.to_string() };
    let hint = if has_legacy_crypto { "tagpush has none of those" } else { "those may need legacy-crypto = true" };
    let offered: String = theirs.join(", ").chars().take(500).collect();
    format!("SSH: the device offers only {offered}; {hint}")
}

pub(super) async fn open(settings: &Settings) -> Result<Transport, SourceError> {
    let access = &settings.access;
    let tcp = Dialer::new(access.address.clone(), None).map_err(SourceError::Lost)?.connect().await;
    let tcp = tcp.map_err(|error| SourceError::Lost(error.to_string()))?;
    let known = settings.host_key_policy.known_keys(&access.address);
    let mut config = Config {
        client_id: SshId::Standard("SSH-2.0-tagpush".into()),
        keepalive_interval: Some(access.keepalive),
        keepalive_max: 2,
        preferred: algorithms(access.has_legacy_crypto),
        gex: GexParams::new(2048, 3072, 8192).unwrap_or_default(),
        ..Config::default()
    };
    // Prefer the algorithms of known keys, so that a router with several keys shows one of those.
    let family = |algorithm: &Algorithm| {
        algorithm.as_str().replace("ssh-rsa", "rsa").replace("rsa-sha2-256", "rsa").replace("rsa-sha2-512", "rsa")
    };
    config
        .preferred
        .key
        .to_mut()
        .sort_by_key(|algorithm| !known.iter().any(|key| family(&key.algorithm()) == family(algorithm)));
    let start = async {
        let checker = HostKeyChecker { host_key_policy: settings.host_key_policy.clone(), known };
        let mut handle = client::connect_stream(Arc::new(config), tcp, checker).await?;
        if !log_in(&mut handle, settings).await? {
            return Ok(None);
        }
        let mut channel = handle.channel_open_session().await?;
        channel.request_subsystem(true, "netconf").await?;
        loop {
            match channel.wait().await {
                Some(ChannelMsg::WindowAdjusted { .. }) => {}
                Some(ChannelMsg::Success) => return Ok(Some(Transport { handle, channel, received: Vec::new() })),
                // Some routers send their hello before they confirm the subsystem.
                Some(ChannelMsg::Data { data }) => {
                    return Ok(Some(Transport { handle, channel, received: data.to_vec() }));
                }
                _ => return Err(SshError::Refused("the device has no SSH subsystem netconf".into())),
            }
        }
    };
    let outcome = tokio::time::timeout(LOGIN_TIMEOUT, start)
        .await
        .map_err(|_| SourceError::Lost(format!("SSH: no login within {LOGIN_TIMEOUT:?}")))?;
    let transport = outcome.map_err(|error| SourceError::Lost(describe(&error, access.has_legacy_crypto)))?;
    transport.ok_or_else(|| SourceError::Denied("the device refuses the login".into()))
}

/// Tries the private key and then the password. Returns whether the router accepts the login.
async fn log_in(handle: &mut Handle<HostKeyChecker>, settings: &Settings) -> Result<bool, SshError> {
    let name = settings.access.username.clone().unwrap_or_default();
    if let Some(path) = &settings.private_key {
        let key = Arc::new(read_private_key(path).map_err(SshError::Refused)?);
        let hash = if key.algorithm().is_rsa() {
            // Without a hash, the signature has SHA-1.
            let best = handle.best_supported_rsa_hash().await?.flatten();
            best.or((!settings.access.has_legacy_crypto).then_some(HashAlg::Sha256))
        } else {
            None
        };
        if handle.authenticate_publickey(&name, PrivateKeyWithHashAlg::new(key, hash)).await?.success() {
            return Ok(true);
        }
    }
    let client::AuthResult::Failure { remaining_methods, .. } = handle.authenticate_none(&name).await? else {
        return Ok(true);
    };
    let Some(password) = &settings.access.password else { return Ok(false) };
    // Try the password by one method only, since each failure brings a lockout nearer.
    if remaining_methods.contains(&MethodKind::Password)
        || !remaining_methods.contains(&MethodKind::KeyboardInteractive)
    {
        return Ok(handle.authenticate_password(&name, password).await?.success());
    }
    let mut challenge = handle.authenticate_keyboard_interactive_start(&name, None).await?;
    for _ in 0..MAX_CHALLENGES {
        let Challenge::InfoRequest { prompts, .. } = &challenge else { break };
        challenge = handle.authenticate_keyboard_interactive_respond(vec![password.clone(); prompts.len()]).await?;
    }
    Ok(matches!(challenge, Challenge::Success))
}
