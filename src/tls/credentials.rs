//! Our certificate and key, and the authorities that we believe.

use std::cmp::Reverse;
use std::fmt;
use std::fs;
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::SystemTime;

use humantime::format_rfc3339_seconds as date;
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::client::{Resumption, verify_server_cert_signed_by_trust_anchor};
use rustls::crypto::{self, WebPkiSupportedAlgorithms};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{NoServerSessionStorage, ParsedCertificate, WebPkiClientVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::{
    CertificateError, ClientConfig, ClientConnection, Connection, DigitallySignedStruct, Error,
    RootCertStore, ServerConfig, ServerConnection, SignatureScheme, SupportedCipherSuite,
};

use super::{Certificate, Role};
use crate::control::config::text;
use crate::worker::Protocol;

/// Well above the bundle of every public authority.
const MAX_FILE: u64 = 4 << 20;

#[derive(Clone, Debug)]
pub struct Files {
    pub certificate: PathBuf,
    pub key: PathBuf,
    pub ca: PathBuf,
}

#[derive(Clone, Copy, Debug)]
pub enum File {
    Certificate,
    Key,
    Ca,
}

pub struct Credentials {
    pub certificate: Certificate,
    pub(super) roots: Arc<RootCertStore>,
    accepting: Arc<ServerConfig>,
    dialling_diameter: Arc<ClientConfig>,
    dialling_sip: Arc<ClientConfig>,
}

impl Credentials {
    /// An error names the file at fault, and quotes nothing from it.
    pub fn load(files: &Files) -> Result<Credentials, (File, String)> {
        let blame = |file, path: &Path| {
            let path = path.display().to_string();
            move |why: String| (file, format!("{path} {why}"))
        };
        let provider = Arc::new(provider());
        let (chain, certificate) =
            read_chain(&files.certificate).map_err(blame(File::Certificate, &files.certificate))?;
        let key = read_key(&files.key, chain, &provider).map_err(blame(File::Key, &files.key))?;
        let roots = Arc::new(read_roots(&files.ca).map_err(blame(File::Ca, &files.ca))?);
        let own = Arc::new(SingleCertAndKey::from(key));

        // Connections last long, and without resumption each one checks a certificate afresh.
        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone());
        let mut accepting = ServerConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions()
            .expect("the provider has them")
            .with_client_cert_verifier(clients.build().expect("there is an authority"))
            .with_cert_resolver(own.clone());
        accepting.session_storage = Arc::new(NoServerSessionStorage {});
        accepting.ignore_client_order = true;
        accepting.send_tls13_tickets = 0;

        let dialling = |protocol| {
            let algorithms = provider.signature_verification_algorithms;
            let servers = ServerVerifier { roots: roots.clone(), algorithms, protocol };
            let mut config = ClientConfig::builder_with_provider(provider.clone())
                .with_safe_default_protocol_versions()
                .expect("the provider has them")
                .dangerous()
                .with_custom_certificate_verifier(Arc::new(servers))
                .with_client_cert_resolver(own.clone());
            config.resumption = Resumption::disabled();
            Arc::new(config)
        };
        Ok(Credentials {
            certificate,
            accepting: Arc::new(accepting),
            dialling_diameter: dialling(Protocol::Diameter),
            dialling_sip: dialling(Protocol::Sip),
            roots,
        })
    }

    pub(super) fn begin(&self, role: &Role) -> Result<Connection, Error> {
        let Role::Dialling { protocol, name } = role else {
            return ServerConnection::new(self.accepting.clone()).map(Connection::from);
        };
        let config = match protocol {
            Protocol::Diameter => &self.dialling_diameter,
            Protocol::Sip => &self.dialling_sip,
        };
        let name = ServerName::try_from(name.to_string())
            .map_err(|_| Error::General(format!("no certificate can name {name}")))?;
        ClientConnection::new(config.clone(), name).map(Connection::from)
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials")
            .field("certificate", &self.certificate)
            .finish_non_exhaustive()
    }
}

/// TLS 1.2 cannot change its keys, so with AES-GCM a connection must end after 2^24 records, which
/// a busy one sends in minutes. ChaCha20 has no such limit, and so comes first there.
fn provider() -> crypto::CryptoProvider {
    #[allow(deprecated, reason = "it lacks post-quantum key exchange, but builds anywhere")]
    let mut provider = crypto::ring::default_provider();
    provider.cipher_suites.sort_by_key(|suite| match suite {
        SupportedCipherSuite::Tls13(_) => None,
        SupportedCipherSuite::Tls12(suite) => Some(Reverse(suite.common.confidentiality_limit)),
    });
    provider
}

fn read(path: &Path) -> Result<Vec<u8>, String> {
    let (mut bytes, unreadable) =
        (Vec::new(), |error: io::Error| format!("cannot be read: {error}"));
    let file = fs::File::open(path).map_err(unreadable)?;
    let len = file.take(MAX_FILE + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if len as u64 > MAX_FILE {
        Err("is larger than 4 MiB".into())
    } else {
        Ok(text::plain_pem(&bytes))
    }
}

/// The library's errors may quote a line, and a file may hold a key among its certificates.
fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    match CertificateDer::pem_slice_iter(&read(path)?).collect::<Result<Vec<_>, _>>() {
        Ok(certificates) if certificates.is_empty() => Err("holds no PEM certificate".into()),
        Ok(certificates) => Ok(certificates),
        Err(_) => Err("is not valid PEM".into()),
    }
}

fn read_chain(path: &Path) -> Result<(Vec<CertificateDer<'static>>, Certificate), String> {
    let (chain, now) = (read_certificates(path)?, SystemTime::now());
    let parse = |der: &CertificateDer<'_>| match Certificate::parse(der) {
        None => Err("holds a certificate that is malformed".to_owned()),
        Some(it) if it.expires() < now => {
            Err(format!("holds a certificate that expired at {}", date(it.expires())))
        }
        Some(it) if now < it.starts() => {
            Err(format!("holds a certificate that is not valid before {}", date(it.starts())))
        }
        Some(it) => Ok(it),
    };
    let own = chain.iter().map(parse).collect::<Result<Vec<_>, _>>()?.swap_remove(0);
    match ParsedCertificate::try_from(&chain[0]) {
        Ok(_) => Ok((chain, own)),
        Err(_) => Err("must begin with an X.509 version 3 certificate".into()),
    }
}

fn read_key(
    path: &Path,
    chain: Vec<CertificateDer<'static>>,
    provider: &crypto::CryptoProvider,
) -> Result<CertifiedKey, String> {
    let key = PrivateKeyDer::from_pem_slice(&read(path)?)
        .map_err(|_| "holds no PEM private key without a passphrase")?;
    CertifiedKey::from_der(chain, key, provider).map_err(|error| match error {
        Error::InconsistentKeys(_) => "is not the key of the first certificate".into(),
        _ => "must be RSA of 2048 to 4096 bits, ECDSA P-256 or P-384, or Ed25519".into(),
    })
}

fn read_roots(path: &Path) -> Result<RootCertStore, String> {
    let mut roots = RootCertStore::empty();
    match roots.add_parsable_certificates(read_certificates(path)?) {
        (_, 0) => Ok(roots),
        _ => Err("holds a certificate that is malformed".into()),
    }
}

/// The library's checks, but with [`Certificate`]'s rules for names in place of the web's.
#[derive(Debug)]
struct ServerVerifier {
    roots: Arc<RootCertStore>,
    algorithms: WebPkiSupportedAlgorithms,
    protocol: Protocol,
}

impl ServerCertVerifier for ServerVerifier {
    fn verify_server_cert(
        &self,
        der: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        wanted: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let (parsed, all) = (ParsedCertificate::try_from(der)?, self.algorithms.all);
        verify_server_cert_signed_by_trust_anchor(&parsed, &self.roots, intermediates, now, all)?;
        let certificate = Certificate::of_peer(der, intermediates, &self.roots)
            .ok_or(CertificateError::BadEncoding)?;
        let is_named = match wanted {
            ServerName::IpAddress(address) => certificate.has_address((*address).into()),
            name => certificate.has_name(self.protocol, &name.to_str()),
        };
        is_named.then(ServerCertVerified::assertion).ok_or_else(|| {
            let presented = vec![certificate.subject(self.protocol).to_string()];
            CertificateError::NotValidForNameContext { expected: wanted.to_owned(), presented }
                .into()
        })
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls12_signature(message, signer, signature, &self.algorithms)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        signer: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        crypto::verify_tls13_signature(message, signer, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}
