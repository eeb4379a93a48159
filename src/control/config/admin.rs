//! `[admin]`: where the HTTP server listens, and the token that its API asks for.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::{fmt, fs};

use serde::Deserialize;
use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

use super::{Config, Findings, Located, text, values};

const TOKEN_LENGTH: RangeInclusive<usize> = 16..=1024;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Admin {
    #[serde(default = "Admin::default_listen", deserialize_with = "values::socket_address")]
    pub listen: SocketAddr,
    pub token_file: Option<Located<PathBuf>>,
    public_metrics: Option<bool>,
    /// What that file holds, once the configuration is checked.
    #[serde(skip)]
    pub token: Option<Token>,
}

#[derive(Clone)]
pub struct Token(String);

impl Admin {
    pub fn default_listen() -> SocketAddr {
        ([127, 0, 0, 1], 9090).into()
    }

    pub fn has_public_metrics(&self) -> bool {
        self.public_metrics.unwrap_or(true)
    }

    /// This table alone, for a client, who may have no right to the other files that a node reads.
    pub fn of_node(file: &Path) -> Result<Admin, String> {
        #[derive(Deserialize)]
        struct Tables {
            admin: Option<Admin>,
        }

        let name = file.display();
        let bytes = fs::read(file).map_err(|error| format!("cannot read {name}: {error}"))?;
        let tables: Tables = toml::from_str(&text::decode(&bytes).0)
            .map_err(|_| format!("{name} has an error: `imsplane check {name}` says where"))?;
        let mut admin = tables.admin.ok_or_else(|| format!("{name} has no [admin] table"))?;
        let directory = file.parent().unwrap_or(file);
        admin.token_file = admin.token_file.map(|it| it.with(directory.join(&*it)));
        Ok(admin)
    }
}

impl Token {
    pub fn read(file: &Path) -> Result<Token, String> {
        let text = text::read_key_file(file)?;
        let (token, name) = (text.trim(), file.display());
        if !token.bytes().all(|byte| byte.is_ascii_graphic()) {
            Err(format!("{name} must hold only the token: one word, in ASCII"))
        } else if !TOKEN_LENGTH.contains(&token.len()) {
            let (found, (least, most)) = (token.len(), TOKEN_LENGTH.into_inner());
            Err(format!("the token in {name} has {found} characters, and needs {least} to {most}"))
        } else {
            Ok(Token(token.to_owned()))
        }
    }

    /// Digests are compared, so that the time says nothing even of the token's length.
    pub fn is(&self, presented: &[u8]) -> bool {
        Sha256::digest(&self.0)[..].ct_eq(&Sha256::digest(presented)[..]).into()
    }

    /// The value of an Authorization header (RFC 6750).
    pub fn bearer(&self) -> String {
        format!("Bearer {}", self.0)
    }
}

impl fmt::Debug for Token {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Token")
    }
}

impl Config {
    pub(super) fn load_token(&mut self, findings: &mut Findings) {
        if let Some(Admin { listen, public_metrics: None, .. }) = &self.admin
            && !listen.ip().is_loopback()
        {
            let at = findings.first("[admin]");
            findings
                .warning(at, "any host that reaches this address can read /metrics")
                .help("set `public_metrics` to false to ask it for the token, or to true to agree");
        }
        let Some(Admin { token_file: Some(file), token, .. }) = &mut self.admin else { return };
        match Token::read(&self.directory.join(&**file)) {
            Ok(read) => *token = Some(read),
            Err(why) => findings
                .error(file.span(), why)
                .help("make one with `(umask 077; openssl rand -hex 32 > FILE)`"),
        }
    }
}
