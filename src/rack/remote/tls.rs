//! Mutual TLS under a volume's own authority, and the making of its certificates.
//!
//! A relay's certificate names its rack and volume, not its address, so a relay can move and a
//! wrong address never reaches the wrong rack. Certificates do not expire: a filesystem must not
//! stop because of a date, or of a wrong clock.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rcgen::{
    BasicConstraints, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose, IsCa,
    Issuer, KeyPair, KeyUsagePurpose,
};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use tokio_rustls::rustls::server::WebPkiClientVerifier;
use tokio_rustls::rustls::{self, ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};

use crate::store::{Error, Result, VolumeId};

const HTTP2: &[u8] = b"h2";

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but rcgen needs it anyway")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Allows TLS 1.2 as well, which is the newest that some etcd servers have.
pub(super) fn client_builder() -> rustls::ConfigBuilder<ClientConfig, rustls::WantsVerifier> {
    let builder = ClientConfig::builder_with_provider(provider());
    builder.with_safe_default_protocol_versions().expect("ring has the default versions")
}

/// The name in the certificate of a rack's relay. It is never looked up.
fn relay_name(volume: VolumeId, rack: usize) -> String {
    format!("rack-{rack}.{volume}.rackfs.invalid")
}

/// The PEM files of one end of a connection. The last two may be one file.
pub(crate) struct TlsFiles {
    pub(crate) authority: PathBuf,
    pub(crate) certificate: PathBuf,
    pub(crate) key: PathBuf,
}

/// Whom to trust, and what to show them.
pub(crate) struct Credentials {
    roots: Arc<RootCertStore>,
    chain: Vec<CertificateDer<'static>>,
    key: PrivateKeyDer<'static>,
    /// For messages.
    path: PathBuf,
}

/// How to open TLS to one peer.
#[derive(Clone)]
pub(crate) struct Dialer {
    pub(super) connector: TlsConnector,
    pub(super) name: ServerName<'static>,
}

fn unusable(path: &Path, cause: impl std::fmt::Display) -> Error {
    Error::refused(format!("cannot use {}: {cause}", path.display()))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    match CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>) {
        Ok(found) if found.is_empty() => Err(unusable(path, "it holds no certificate")),
        found => found.map_err(|cause| unusable(path, cause)),
    }
}

impl Credentials {
    pub(crate) fn read(files: &TlsFiles) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        for root in certificates(&files.authority)? {
            roots.add(root).map_err(|cause| unusable(&files.authority, cause))?;
        }
        Ok(Self {
            roots: Arc::new(roots),
            chain: certificates(&files.certificate)?,
            key: PrivateKeyDer::from_pem_file(&files.key).map_err(|e| unusable(&files.key, e))?,
            path: files.certificate.clone(),
        })
    }

    /// For a server whose certificate has `name`, which is a host's name or address.
    pub(crate) fn dialer(&self, name: &str) -> Result<Dialer> {
        let mut config = client_builder()
            .with_root_certificates(self.roots.clone())
            .with_client_auth_cert(self.chain.clone(), self.key.clone_key())
            .map_err(|cause| unusable(&self.path, cause))?;
        config.alpn_protocols = vec![HTTP2.into()];
        let name = ServerName::try_from(name.to_owned())
            .map_err(|_| Error::refused(format!("{name:?} is not a host's name or address")))?;
        Ok(Dialer { connector: Arc::new(config).into(), name })
    }

    pub(super) fn relay_dialer(&self, volume: VolumeId, rack: usize) -> Result<Dialer> {
        self.dialer(&relay_name(volume, rack))
    }

    /// Lets in only the holders of the authority's certificates.
    pub(super) fn acceptor(&self, volume: VolumeId, rack: usize) -> Result<TlsAcceptor> {
        let failed = |cause: &dyn std::fmt::Display| unusable(&self.path, cause);
        self.check_serves(&relay_name(volume, rack)).map_err(|cause| {
            failed(&format_args!("it is not this volume's certificate for rack-{rack} ({cause})"))
        })?;
        let clients =
            WebPkiClientVerifier::builder_with_provider(self.roots.clone(), provider()).build();
        let mut config = ServerConfig::builder_with_provider(provider())
            .with_protocol_versions(&[&rustls::version::TLS13])
            .map_err(|cause| failed(&cause))?
            .with_client_cert_verifier(clients.map_err(|cause| failed(&cause))?)
            .with_single_cert(self.chain.clone(), self.key.clone_key())
            .map_err(|cause| failed(&cause))?;
        config.alpn_protocols = vec![HTTP2.into()];
        Ok(Arc::new(config).into())
    }

    /// Finds at start-up what every client would otherwise find later.
    fn check_serves(&self, name: &str) -> Result<(), Box<dyn std::error::Error>> {
        use rustls::client::danger::ServerCertVerifier;
        let verifier = rustls::client::WebPkiServerVerifier::builder_with_provider(
            self.roots.clone(),
            provider(),
        )
        .build()?;
        let (name, now) = (name.try_into()?, rustls::pki_types::UnixTime::now());
        verifier.verify_server_cert(&self.chain[0], &self.chain[1..], &name, &[], now)?;
        Ok(())
    }
}

/// Whom a certificate is for.
pub(crate) enum Holder {
    /// Mounts and commands. It cannot serve.
    Client,
    /// A rack's relay, which also calls the other racks.
    Relay(usize),
    /// etcd on these hosts. It cannot call a relay.
    Etcd(Vec<String>),
}

/// Signs a volume's certificates.
pub(crate) struct Authority {
    volume: VolumeId,
    key: KeyPair,
}

fn cannot_sign(cause: rcgen::Error) -> Error {
    Error::refused(format!("cannot make a certificate: {cause}"))
}

impl Authority {
    pub(crate) fn generate(volume: VolumeId) -> Result<Self> {
        Ok(Self { volume, key: KeyPair::generate().map_err(cannot_sign)? })
    }

    pub(crate) fn read(volume: VolumeId, key_path: &Path) -> Result<Self> {
        let pem = std::fs::read_to_string(key_path).map_err(|cause| unusable(key_path, cause))?;
        Ok(Self { volume, key: KeyPair::from_pem(&pem).map_err(|e| unusable(key_path, e))? })
    }

    pub(crate) fn key_pem(&self) -> String {
        self.key.serialize_pem()
    }

    pub(crate) fn certificate_pem(&self) -> Result<String> {
        Ok(self.own_params()?.self_signed(&self.key).map_err(cannot_sign)?.pem())
    }

    /// A new certificate, followed by its key.
    pub(crate) fn issue_pem(&self, holder: &Holder) -> Result<String> {
        use ExtendedKeyUsagePurpose::{ClientAuth, ServerAuth};
        let (title, names, usages) = match holder {
            Holder::Client => ("client".into(), Vec::new(), vec![ClientAuth]),
            Holder::Relay(rack) => {
                let names = vec![relay_name(self.volume, *rack)];
                (format!("rack-{rack}"), names, vec![ServerAuth, ClientAuth])
            }
            Holder::Etcd(hosts) => ("etcd".into(), hosts.clone(), vec![ServerAuth]),
        };
        let mut params = self.params(&title, names)?;
        params.key_usages = vec![KeyUsagePurpose::DigitalSignature];
        params.extended_key_usages = usages;
        params.use_authority_key_identifier_extension = true;
        let (key, own) = (KeyPair::generate().map_err(cannot_sign)?, self.own_params()?);
        let certificate = params.signed_by(&key, &Issuer::from_params(&own, &self.key));
        Ok(certificate.map_err(cannot_sign)?.pem() + &key.serialize_pem())
    }

    fn own_params(&self) -> Result<CertificateParams> {
        let mut params = self.params("authority", Vec::new())?;
        params.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
        params.key_usages = vec![KeyUsagePurpose::KeyCertSign, KeyUsagePurpose::CrlSign];
        Ok(params)
    }

    fn params(&self, title: &str, names: Vec<String>) -> Result<CertificateParams> {
        let mut params = CertificateParams::new(names).map_err(cannot_sign)?;
        params.distinguished_name = DistinguishedName::new();
        params
            .distinguished_name
            .push(DnType::CommonName, format!("rackfs-{}-{title}", self.volume));
        params.not_before = rcgen::date_time_ymd(1970, 1, 1);
        params.not_after = rcgen::date_time_ymd(9999, 12, 31);
        Ok(params)
    }
}
