//! `[tls]`: the node's certificate, and whose certificates it believes.

use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use serde::Deserialize;

use super::{Config, Endpoint, Findings, Located, Transport};
use crate::tls::{Certificate, Credentials, File, Files};
use crate::worker::Protocol;

const EXPIRY_NOTICE: Duration = Duration::from_secs(14 * 86_400);

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    certificate: Located<PathBuf>,
    key: Located<PathBuf>,
    ca: Located<PathBuf>,
    #[serde(default = "Tls::default_max_handshakes")]
    pub max_handshakes: Located<usize>,
    /// What the files held when the configuration was checked.
    #[serde(skip)]
    pub credentials: Option<Arc<Credentials>>,
}

impl Tls {
    fn default_max_handshakes() -> Located<usize> {
        1024.into()
    }
}

impl Config {
    /// Reads the files of `[tls]`, and checks them against the rest.
    pub(super) fn load_tls(&mut self, findings: &mut Findings) {
        let first_use = self.tls_endpoints().next().map(|(_, endpoint)| endpoint.span());
        let Some(tls) = &self.tls else {
            if let Some(span) = first_use {
                let help = "add [tls] with `certificate`, `key` and `ca`";
                findings.error(span, "TLS needs a certificate").help(help);
            }
            return;
        };
        findings.within(&tls.max_handshakes, 4..=65_536);
        // A finding shows its line, which would be the key itself.
        let is_pem = |path: &Located<PathBuf>| path.to_string_lossy().contains("-----");
        if [&tls.certificate, &tls.key, &tls.ca].into_iter().any(is_pem) {
            findings.error(0..0, "[tls] takes the names of files, not their contents");
            return;
        }
        if first_use.is_none() {
            findings.warning(tls.certificate.span(), "no listener or instance is `tls://`");
        }
        let credentials = match self.read_credentials(tls) {
            Ok(credentials) => credentials,
            Err((file, why)) => {
                let at = match file {
                    File::Certificate => &tls.certificate,
                    File::Key => &tls.key,
                    File::Ca => &tls.ca,
                };
                findings.error(at.span(), why);
                return;
            }
        };
        self.warn_about(&credentials.certificate, tls, findings);
        self.tls.as_mut().expect("it was just read").credentials = Some(Arc::new(credentials));
    }

    /// What the files of `[tls]` hold now. None if there is no such table.
    pub fn reread_credentials(&self) -> Option<Result<Credentials, String>> {
        Some(self.read_credentials(self.tls.as_ref()?).map_err(|(_, why)| why))
    }

    fn read_credentials(&self, tls: &Tls) -> Result<Credentials, (File, String)> {
        let path = |file: &PathBuf| self.directory.join(file);
        let files =
            Files { certificate: path(&tls.certificate), key: path(&tls.key), ca: path(&tls.ca) };
        let credentials = Credentials::load(&files)?;
        let is_needed = self.tls_endpoints().any(|(protocol, _)| protocol == Protocol::Diameter);
        if let Some(diameter) = self.diameter.as_ref().filter(|_| is_needed)
            && !credentials.certificate.has_name(Protocol::Diameter, &diameter.host.0)
        {
            let (path, host) = (files.certificate.display(), &*diameter.host);
            let names = credentials.certificate.subject(Protocol::Diameter);
            let why = format!("{path} names {names}, but Diameter peers will look for {host}");
            return Err((File::Certificate, why));
        }
        Ok(credentials)
    }

    fn warn_about(&self, certificate: &Certificate, tls: &Tls, findings: &mut Findings) {
        if certificate.expires() < SystemTime::now() + EXPIRY_NOTICE {
            let date = humantime::format_rfc3339_seconds(certificate.expires());
            findings.warning(tls.certificate.span(), format!("the certificate expires at {date}"));
        }
        if !certificate.has_both_uses {
            findings
                .warning(tls.certificate.span(), "the certificate cannot both dial and accept")
                .help("its extended key usage needs serverAuth and clientAuth");
        }
        let proxies = self.proxies().filter(|sip| sip.record_route);
        let listeners = proxies.flat_map(|sip| sip.listen.iter().map(move |at| (sip, at)));
        for (sip, listener) in listeners.filter(|(_, at)| at.transport == Transport::Tls) {
            let ip = listener.address.ip();
            if !certificate.has_address(ip) && sip.certified_alias(certificate).is_none() {
                let message = format!("Record-Route will say {ip}, which the certificate lacks");
                findings
                    .warning(listener.span(), message)
                    .help("put one of its names in `aliases`");
            }
        }
    }

    fn tls_endpoints(&self) -> impl Iterator<Item = (Protocol, Located<Endpoint>)> {
        let pools = self.diameter.iter().flat_map(|diameter| &diameter.pools);
        let instances = pools.flat_map(|pool| pool.instances.iter());
        let diameter = instances.map(|it| (Protocol::Diameter, it.connect.with(**it.connect)));
        // A SIP instance is dialled from a listener of its own transport.
        self.listeners().chain(diameter).filter(|(_, at)| at.transport == Transport::Tls)
    }
}
