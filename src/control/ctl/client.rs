//! Finding the node and its token, and making a request.

use std::env;
use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use ureq::http::header::{AUTHORIZATION, CONTENT_TYPE};
use ureq::http::{Method, Request, StatusCode, Uri};
use ureq::{Agent, Timeout};

use super::Way;
use crate::control::admin::bodies::Failure;
use crate::control::config::admin::{Admin, Token};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Longer than the node waits for its store.
const TIMEOUT: Duration = Duration::from_secs(75);
const MAX_ANSWER: u64 = 64 << 20;

pub struct Client {
    agent: Agent,
    base: String,
    token: Option<Token>,
    /// The flags that led here, for a command that is suggested to the user.
    pub flags: String,
}

pub struct Error {
    pub failure: Failure,
    /// The same request may succeed later.
    pub is_passing: bool,
}

impl Error {
    pub fn lasting(error: &str, message: String) -> Error {
        Error { failure: Failure { error: error.to_owned(), message }, is_passing: false }
    }
}

impl Way {
    fn of_environment() -> Way {
        let variable = |name| env::var_os(name).filter(|value| !value.is_empty());
        Way {
            admin: variable("IMSPLANE_ADMIN").map(|it| it.to_string_lossy().into_owned()),
            token_file: variable("IMSPLANE_TOKEN_FILE").map(PathBuf::from),
            config: variable("IMSPLANE_CONFIG").map(PathBuf::from),
        }
    }

    /// Fills in from the configuration what is not given.
    fn completed(mut self) -> Result<Way, String> {
        if let Some(admin) = self.config.as_deref().map(Admin::of_node).transpose()? {
            self.admin.get_or_insert_with(|| reachable(admin.listen).to_string());
            self.token_file = self.token_file.or(admin.token_file.map(|it| it.to_path_buf()));
        }
        Ok(self)
    }

    /// Flags come before the environment, and a configuration leaves it nothing to say.
    fn find(self) -> Result<(String, Option<Token>), String> {
        let mut way = self.completed()?;
        if way.config.is_none() && (way.admin.is_none() || way.token_file.is_none()) {
            let fallback = Way::of_environment().completed()?;
            way.admin = way.admin.or(fallback.admin);
            way.token_file = way.token_file.or(fallback.token_file);
        }
        let admin = way.admin.unwrap_or_else(|| Admin::default_listen().to_string());
        Ok((base_url(&admin)?, way.token_file.as_deref().map(Token::read).transpose()?))
    }

    fn flags(&self) -> String {
        let path = |path: &Option<PathBuf>| path.as_ref().map(|it| it.display().to_string());
        let all = [
            ("admin", self.admin.clone()),
            ("token-file", path(&self.token_file)),
            ("config", path(&self.config)),
        ];
        let flag = |(name, value): (_, Option<String>)| {
            Some(format!(" --{name} {}", shlex::try_quote(&value?).ok()?))
        };
        all.into_iter().filter_map(flag).collect()
    }
}

fn reachable(listen: SocketAddr) -> SocketAddr {
    match listen.ip() {
        IpAddr::V4(Ipv4Addr::UNSPECIFIED) => (Ipv4Addr::LOCALHOST, listen.port()).into(),
        IpAddr::V6(Ipv6Addr::UNSPECIFIED) => (Ipv6Addr::LOCALHOST, listen.port()).into(),
        _ => listen,
    }
}

fn base_url(text: &str) -> Result<String, String> {
    let url = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
    match url.parse::<Uri>() {
        Ok(uri) if uri.scheme_str() == Some("https") => {
            Err("the admin API is plain HTTP: reach another host's through a tunnel".into())
        }
        Ok(uri) if uri.scheme_str() == Some("http") && !url.contains(['?', '#', '@']) => {
            Ok(url.trim_end_matches('/').to_owned())
        }
        _ => Err("the admin address must be a URL such as http://127.0.0.1:9090".into()),
    }
}

/// For a segment of a path, or a value in a query.
pub fn escape(text: &str) -> String {
    let escape = |byte: u8| match byte {
        b'-' | b'0'..=b'9' | b'A'..=b'Z' | b'a'..=b'z' => char::from(byte).to_string(),
        _ => format!("%{byte:02X}"),
    };
    text.bytes().map(escape).collect()
}

impl Client {
    pub fn new(way: Way) -> Result<Client, Error> {
        let flags = way.flags();
        let (base, token) = way.find().map_err(|why| Error::lasting("set-up", why))?;
        // Neither a proxy of the environment nor the target of a redirect may see the token.
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_global(Some(TIMEOUT));
        Ok(Client { agent: config.build().new_agent(), base, token, flags })
    }

    /// For another node that has the same token.
    pub fn beside(&self, admin: &str) -> Result<Client, Error> {
        let base = base_url(admin).map_err(|why| Error::lasting("set-up", why))?;
        Ok(Client {
            agent: self.agent.clone(),
            base,
            token: self.token.clone(),
            flags: String::new(),
        })
    }

    pub fn address(&self) -> &str {
        self.base.trim_start_matches("http://")
    }

    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T, Error> {
        self.decode(&self.exchange(Method::GET, path, Vec::new())?)
    }

    pub fn post<T: DeserializeOwned>(
        &self,
        path: &str,
        body: Option<&impl Serialize>,
    ) -> Result<T, Error> {
        let body = body.map(|it| serde_json::to_vec(it).expect("it has only strings as keys"));
        self.decode(&self.exchange(Method::POST, path, body.unwrap_or_default())?)
    }

    pub fn delete(&self, path: &str) -> Result<(), Error> {
        self.exchange(Method::DELETE, path, Vec::new()).map(drop)
    }

    fn exchange(&self, method: Method, path: &str, body: Vec<u8>) -> Result<Vec<u8>, Error> {
        let mut request = Request::builder().method(&method).uri(format!("{}{path}", self.base));
        if let Some(token) = &self.token {
            request = request.header(AUTHORIZATION, token.bearer());
        }
        let exchange = || {
            let mut response = if method == Method::POST {
                self.agent.run(request.header(CONTENT_TYPE, "application/json").body(body)?)?
            } else {
                self.agent.run(request.body(())?)?
            };
            let body = response.body_mut().with_config().limit(MAX_ANSWER).read_to_vec()?;
            Ok((response.status(), body))
        };
        match exchange() {
            Ok((status, body)) if status.is_success() => Ok(body),
            Ok((status, body)) => Err(self.refusal(status, &body)),
            Err(error) => Err(self.silence(&method, &error)),
        }
    }

    fn refusal(&self, status: StatusCode, body: &[u8]) -> Error {
        let mut failure = serde_json::from_slice(body)
            .unwrap_or_else(|_| self.stranger(&format!("it says {status}")).failure);
        if status == StatusCode::UNAUTHORIZED {
            failure.message += match self.token {
                Some(_) => ": it is in the file that `token_file` names under the node's [admin]",
                None => ": give --token-file FILE, or --config with the node's configuration",
            };
        }
        Error { failure, is_passing: status.is_server_error() }
    }

    fn silence(&self, method: &Method, error: &ureq::Error) -> Error {
        use ErrorKind::{ConnectionRefused, HostUnreachable, NetworkUnreachable};
        use ureq::Error::{ConnectionFailed, HostNotFound, Io};

        let (why, was_not_sent) = match error {
            ureq::Error::Protocol(_) => return self.stranger("it does not speak HTTP"),
            Io(io) => (
                io.to_string(),
                matches!(io.kind(), ConnectionRefused | HostUnreachable | NetworkUnreachable),
            ),
            HostNotFound | ConnectionFailed | ureq::Error::Timeout(Timeout::Connect) => {
                (error.to_string(), true)
            }
            _ => (error.to_string(), false),
        };
        let advice = match was_not_sent {
            true => ". Is the node running, with an [admin] table? --admin names another address",
            false if method == Method::GET => "",
            false => ". The change may have been made: look before you repeat it",
        };
        let message = format!("no answer from {}: {why}{advice}", self.base);
        Error { is_passing: true, ..Error::lasting("no-answer", message) }
    }

    fn decode<T: DeserializeOwned>(&self, body: &[u8]) -> Result<T, Error> {
        serde_json::from_slice(body).map_err(|why| self.stranger(&why.to_string()))
    }

    fn stranger(&self, why: &str) -> Error {
        let message =
            format!("{} is not the admin API of this version of imsplane: {why}", self.base);
        Error::lasting("bad-answer", message)
    }
}
