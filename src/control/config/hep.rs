//! `[hep]`: a collector, such as Homer, that gets a copy of every message.

use std::fmt;
use std::path::PathBuf;

use serde::Deserialize;

use super::{Config, Endpoint, Findings, Located, Transport, text};

const MAX_PASSWORD: usize = 1024;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Hep {
    pub collector: Located<Endpoint>,
    /// Tells the collector which node this is.
    #[serde(default)]
    pub id: u32,
    #[serde(default = "yes")]
    pub diameter: bool,
    password_file: Option<Located<PathBuf>>,
    /// What that file holds, once the configuration is checked.
    #[serde(skip)]
    pub password: Option<Password>,
}

#[derive(Clone)]
pub struct Password(String);

fn yes() -> bool {
    true
}

impl Password {
    pub fn as_bytes(&self) -> &[u8] {
        self.0.as_bytes()
    }
}

impl fmt::Debug for Password {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Password")
    }
}

impl Config {
    pub(super) fn load_hep(&mut self, findings: &mut Findings) {
        let own = Vec::from_iter(self.udp_listeners());
        let Some(Hep { collector, password_file, password, .. }) = &mut self.hep else { return };
        if collector.transport != Transport::Udp {
            findings.error(collector.span(), "HEP is sent over UDP").help("start it with `udp://`");
        } else if collector.address.ip().is_unspecified() || own.contains(&collector.address) {
            findings.error(collector.span(), "no collector can be at this address");
        }
        let Some(file) = password_file else { return };
        let path = self.directory.join(&**file);
        match text::read_key_file(&path).as_deref().map(str::trim) {
            Ok(text) if text.lines().count() == 1 && text.len() <= MAX_PASSWORD => {
                *password = Some(Password(text.to_owned()));
            }
            Ok(_) => {
                let what = format!("one line of at most {MAX_PASSWORD} bytes");
                findings.error(file.span(), format!("{} must hold {what}", path.display()));
            }
            Err(why) => _ = findings.error(file.span(), why),
        }
    }
}
