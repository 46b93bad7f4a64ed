//! Checks the certificates that routers have. Many are self-signed, of version 1, or name nothing but a common name, all
//! of which the web's rules refuse.

use std::sync::Arc;

use openssl::error::ErrorStack;
use openssl::nid::Nid;
use openssl::stack::Stack;
use openssl::x509::store::X509StoreBuilder;
use openssl::x509::verify::{X509VerifyFlags, X509VerifyParam};
use openssl::x509::{X509, X509PurposeId, X509Ref, X509StoreContext};
use rustls::client::WebPkiServerVerifier;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{
    CryptoProvider, WebPkiSupportedAlgorithms, verify_tls12_signature, verify_tls13_signature,
    verify_tls13_signature_with_raw_key,
};
use rustls::{CertificateError, DigitallySignedStruct, RootCertStore, SignatureScheme};
use rustls_pki_types::{CertificateDer, ServerName, SubjectPublicKeyInfoDer, UnixTime};

/// OpenSSL's level of 112 bits, which refuses SHA-1 and RSA keys under 2,048 bits.
const USUAL_SECURITY_LEVEL: i32 = 2;

type TlsResult<T> = Result<T, rustls::Error>;

/// The check of a server's certificate by OpenSSL.
pub(super) struct ChainCheck<'a> {
    /// The certificates to trust. Without any, those of the system are.
    pub trusted: &'a [CertificateDer<'static>],
    pub name: &'a ServerName<'a>,
    pub security_level: i32,
}

impl ChainCheck<'_> {
    /// Returns why the server's `own` certificate is not to be trusted, if it is not.
    pub fn fault(&self, own: &X509Ref, others: Vec<X509>) -> Result<Option<String>, ErrorStack> {
        let (mut store, mut rules, mut chain) = (X509StoreBuilder::new()?, X509VerifyParam::new()?, Stack::new()?);
        for certificate in self.trusted {
            store.add_cert(X509::from_der(certificate)?)?;
        }
        if self.trusted.is_empty() {
            store.set_default_paths()?;
        }
        others.into_iter().try_for_each(|other| chain.push(other))?;
        rules.set_flags(X509VerifyFlags::PARTIAL_CHAIN)?;
        rules.set_auth_level(self.security_level);
        let (name, encoded) = (self.name.to_str(), own.to_der()?);
        let is_pinned = self.trusted.iter().any(|trusted| **trusted == *encoded);
        if !is_pinned {
            rules.set_purpose(X509PurposeId::SSL_SERVER)?;
        }
        // Without alternative names, a certificate is the server's if the operator has given it, or by its common name.
        let has_name =
            own.subject_name().entries_by_nid(Nid::COMMONNAME).any(|entry| entry.data().as_slice() == name.as_bytes());
        match self.name {
            _ if own.subject_alt_names().is_none() && (is_pinned || has_name) => {}
            ServerName::IpAddress(address) => rules.set_ip((*address).into())?,
            _ => rules.set_host(&name)?,
        }
        store.set_param(&rules)?;
        X509StoreContext::new()?.init(&store.build(), own, &chain, |context| {
            let fault = (!context.verify_cert()?).then(|| context.error().error_string());
            Ok(fault.map(|fault| match fault.ends_with("mismatch") {
                true => format!("{fault}: it is not made out to {name}, so give a name that it has as server-name"),
                false => fault.into(),
            }))
        })
    }
}

/// A verifier that always has the server prove that it holds the key of its certificate.
#[derive(Debug)]
pub(super) struct Verifier {
    algorithms: WebPkiSupportedAlgorithms,
    /// What the certificate must lead to. With `skip-verify` any certificate will do.
    authorities: Option<(Arc<WebPkiServerVerifier>, Vec<CertificateDer<'static>>)>,
}

impl Verifier {
    pub fn of_any(provider: &CryptoProvider) -> Arc<Self> {
        Self { algorithms: provider.signature_verification_algorithms, authorities: None }.into()
    }

    /// Makes a verifier for the `trusted` certificates, which are those in `roots`.
    pub fn of_authorities(
        provider: Arc<CryptoProvider>,
        roots: RootCertStore,
        trusted: Vec<CertificateDer<'static>>,
    ) -> Result<Arc<Self>, String> {
        let algorithms = provider.signature_verification_algorithms;
        let strict = WebPkiServerVerifier::builder_with_provider(roots.into(), provider).build();
        Ok(Self { algorithms, authorities: Some((strict.map_err(|error| error.to_string())?, trusted)) }.into())
    }
}

/// Returns the key of a certificate of version 1, which rustls does not read.
fn key_of_version_1(certificate: &CertificateDer<'_>) -> Option<SubjectPublicKeyInfoDer<'static>> {
    webpki::EndEntityCert::try_from(certificate).err()?;
    Some(X509::from_der(certificate).ok()?.public_key().ok()?.public_key_to_der().ok()?.into())
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        own: &CertificateDer<'_>,
        others: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> TlsResult<ServerCertVerified> {
        let Some((strict, trusted)) = &self.authorities else { return Ok(ServerCertVerified::assertion()) };
        strict.verify_server_cert(own, others, name, ocsp, now).or_else(|refusal| {
            let check = ChainCheck { trusted, name, security_level: USUAL_SECURITY_LEVEL };
            let others = others.iter().flat_map(|other| X509::from_der(other)).collect();
            match (X509::from_der(own).and_then(|own| check.fault(&own, others)), refusal) {
                (Ok(None), _) => Ok(ServerCertVerified::assertion()),
                // rustls has only said that it does not read such a certificate.
                (Ok(Some(fault)), rustls::Error::InvalidCertificate(CertificateError::Other(_))) => {
                    Err(rustls::Error::General(format!("invalid peer certificate: {fault}")))
                }
                (_, refusal) => Err(refusal),
            }
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> TlsResult<HandshakeSignatureValid> {
        let Some(key) = key_of_version_1(certificate) else {
            return verify_tls12_signature(message, certificate, signature, &self.algorithms);
        };
        let key = webpki::RawPublicKeyEntity::try_from(&key).map_err(|_| CertificateError::BadEncoding)?;
        let of_scheme = self.algorithms.mapping.iter().filter(|(scheme, _)| *scheme == signature.scheme);
        let is_valid = of_scheme
            .flat_map(|(_, algorithms)| *algorithms)
            .any(|algorithm| key.verify_signature(*algorithm, message, signature.signature()).is_ok());
        if is_valid { Ok(HandshakeSignatureValid::assertion()) } else { Err(CertificateError::BadSignature.into()) }
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> TlsResult<HandshakeSignatureValid> {
        match key_of_version_1(certificate) {
            Some(key) => verify_tls13_signature_with_raw_key(message, &key, signature, &self.algorithms),
            None => verify_tls13_signature(message, certificate, signature, &self.algorithms),
        }
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
