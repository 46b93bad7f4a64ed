//! TLS through OpenSSL, for routers that have only the versions and ciphers which rustls leaves out.

use std::io;
use std::pin::Pin;

use openssl::error::ErrorStack;
use openssl::pkey::PKey;
use openssl::ssl::{Ssl, SslContext, SslContextBuilder, SslMethod, SslOptions, SslVersion};
use openssl::x509::X509;
use rustls_pki_types::{CertificateDer, ServerName};
use tokio_openssl::SslStream;

use super::certificates::ChainCheck;
use super::tls::{certificates, mismatch, private_key};
use super::{ClientTls, Transport};

/// Every cipher that encrypts and authenticates the server, the strongest first.
const CIPHERS: &str = "ALL:!aNULL:!eNULL:!PSK:!SRP:@STRENGTH";
/// OpenSSL's `SSL_OP_LEGACY_SERVER_CONNECT`, which accepts a server without RFC 5746.
const LEGACY_SERVER_CONNECT: SslOptions = SslOptions::from_bits_retain(4);

pub(super) struct LegacyTls {
    context: SslContext,
    /// The certificates to trust, as [`ChainCheck`] takes them, or `None` if any will do.
    trusted: Option<Vec<CertificateDer<'static>>>,
}

fn builder() -> Result<SslContextBuilder, ErrorStack> {
    let mut builder = SslContext::builder(SslMethod::tls_client())?;
    builder.set_security_level(0);
    builder.set_min_proto_version(Some(SslVersion::TLS1))?;
    builder.set_options(LEGACY_SERVER_CONNECT | SslOptions::NO_RENEGOTIATION | SslOptions::NO_COMPRESSION);
    builder.set_mode(openssl::ssl::SslMode::ENABLE_PARTIAL_WRITE | openssl::ssl::SslMode::ACCEPT_MOVING_WRITE_BUFFER);
    builder.set_cipher_list(CIPHERS)?;
    builder.set_alpn_protos(b"\x02h2")?;
    Ok(builder)
}

impl LegacyTls {
    pub fn load(tls: &ClientTls) -> Result<Self, String> {
        let mut builder = builder().map_err(|error| error.to_string())?;
        if let Some((cert, key)) = tls.identity()? {
            let (chain, secret) = (certificates(cert)?, private_key(key)?);
            let mut add = || {
                builder.set_certificate(&*X509::from_der(&chain[0])?)?;
                chain[1..].iter().try_for_each(|other| builder.add_extra_chain_cert(X509::from_der(other)?))?;
                builder.set_private_key(&*PKey::private_key_from_der(secret.secret_der())?)?;
                builder.check_private_key()
            };
            add().map_err(|error| mismatch(cert, key, &error))?;
        }
        let trusted = tls.ca.as_deref().map(certificates).transpose()?.unwrap_or_default();
        Ok(Self { context: builder.build(), trusted: (!tls.skip_verify).then_some(trusted) })
    }

    /// Makes the handshake, and checks the certificate before anything is sent.
    pub async fn connect<T: Transport>(&self, name: &ServerName<'_>, io: T) -> io::Result<SslStream<T>> {
        let stream = handshake(&self.context, name, io).await?;
        let Some(trusted) = &self.trusted else { return Ok(stream) };
        let own = stream.ssl().peer_certificate().ok_or_else(|| io::Error::other("it shows no certificate"))?;
        let others = stream.ssl().peer_cert_chain().into_iter().flatten().map(ToOwned::to_owned).collect();
        match (ChainCheck { trusted, name, security_level: 0 }).fault(&own, others)? {
            Some(fault) => Err(io::Error::other(format!("invalid peer certificate: {fault}"))),
            None => Ok(stream),
        }
    }
}

async fn handshake<T: Transport>(context: &SslContext, name: &ServerName<'_>, io: T) -> io::Result<SslStream<T>> {
    let mut ssl = Ssl::new(context)?;
    if let ServerName::DnsName(name) = name {
        ssl.set_hostname(name.as_ref())?;
    }
    let mut stream = SslStream::new(ssl, io)?;
    Pin::new(&mut stream).connect().await.map_err(io::Error::other)?;
    Ok(stream)
}

/// Returns the cryptography that a server chooses if it may choose any. Nothing but the handshake is sent.
pub(super) async fn offered(io: impl Transport) -> Option<String> {
    let mut stream = SslStream::new(Ssl::new(&builder().ok()?.build()).ok()?, io).ok()?;
    // The handshake fails only later if the server wants a certificate of the client.
    let _ = Pin::new(&mut stream).connect().await;
    let ssl = stream.ssl();
    let key = ssl.peer_certificate()?.public_key().ok()?;
    let cipher = ssl.current_cipher().map(|cipher| format!(" with {}", cipher.name())).unwrap_or_default();
    Some(format!("{}{cipher} and a key of {} bits", ssl.version_str(), key.bits()))
}
