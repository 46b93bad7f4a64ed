//! Reads the SSH host key and the public keys of users, in the formats of OpenSSH.

use std::io;
use std::path::{Path, PathBuf};

use russh::keys::ssh_key::private::Ed25519Keypair;
use russh::keys::ssh_key::{LineEnding, PrivateKey, PublicKey};
use tracing::{info, warn};

use crate::base::{files, text};

const MAX_KEY_BYTES: u64 = 1 << 20;

/// The path of the SSH host key.
#[derive(Clone, PartialEq)]
pub(crate) struct HostKey(pub PathBuf);

impl HostKey {
    /// Reads the host key. Returns `None` if its file does not exist yet.
    pub fn read(&self) -> Result<Option<PrivateKey>, String> {
        let fail = |reason: &str| format!("{}: {reason}", self.0.display());
        let text = match text::read(&self.0, MAX_KEY_BYTES) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            outcome => outcome.map_err(|error| fail(&error.to_string()))?.text,
        };
        // The parser's own error may quote the key, so it is not passed on.
        let key = PrivateKey::from_openssh(text::normalize_pem(&text)).ok().filter(|key| !key.is_encrypted());
        key.map(Some).ok_or_else(|| fail("not an OpenSSH private key without a passphrase"))
    }

    /// Reads the host key, or makes and stores one. With `may_be_temporary`, which is for when no password is at stake,
    /// a key that cannot be stored is still used.
    pub fn read_or_make(&self, may_be_temporary: bool) -> Result<PrivateKey, String> {
        let make = || {
            let (mut seed, random) = ([0; 32], rustls::crypto::aws_lc_rs::default_provider().secure_random);
            random.fill(&mut seed).map_err(|_| "there are no random numbers for an SSH host key")?;
            let key = PrivateKey::from(Ed25519Keypair::from_seed(&seed));
            match keep(&key, &self.0)
                .map_err(|error| format!("cannot write the SSH host key {}: {error}", self.0.display()))
            {
                Err(reason) if may_be_temporary => warn!("{reason}; it will be another after a restart"),
                kept => kept?,
            }
            Ok::<_, String>(key)
        };
        let key = self.read()?.map_or_else(make, Ok)?;
        info!("the SSH host key is {}", key.fingerprint(Default::default()));
        Ok(key)
    }
}

fn keep(key: &PrivateKey, path: &Path) -> io::Result<()> {
    let text = key.to_openssh(LineEnding::LF).map_err(io::Error::other)?;
    files::replace(path, &path.with_extension("new"), text.as_bytes())
}

/// Parses an `authorized_keys` text, and returns its keys in the SSH wire format.
pub(crate) fn authorized_keys(text: &str) -> Result<Vec<Vec<u8>>, String> {
    let lines = text.lines().map(str::trim).zip(1..).filter(|(line, _)| !line.is_empty() && !line.starts_with('#'));
    let key = |(line, number)| {
        let fault =
            || format!("line {number} is not a public key such as \"ssh-ed25519 AAAA...\"; options are not supported");
        PublicKey::from_openssh(line).and_then(|key| key.to_bytes()).map_err(|_| fault())
    };
    lines.map(key).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_that_was_pasted_with_spaces_and_other_line_ends_is_the_same() {
        let folder = tempfile::TempDir::new().unwrap();
        let file = HostKey(folder.path().join("key"));
        let made = file.read_or_make(false).unwrap();
        std::fs::write(&file.0, std::fs::read_to_string(&file.0).unwrap().replace('\n', " \r\n  ")).unwrap();
        assert_eq!(file.read().unwrap().unwrap().public_key(), made.public_key());
    }
}
