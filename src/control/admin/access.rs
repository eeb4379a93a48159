//! Who may use a route of the API.

use std::net::IpAddr;

use axum::Extension;
use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, CACHE_CONTROL, HOST, X_CONTENT_TYPE_OPTIONS};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, HeaderValue};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};

use super::problem::{Kind, MAX_BODY, Problem};
use super::{Caller, Server};
use crate::control::config::admin::Token;

/// A proxy on this host adds one of these to a request from elsewhere.
const FORWARDED: [&str; 4] = ["forwarded", "via", "x-forwarded-for", "x-real-ip"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// The token is needed only from another host.
    Local,
    /// For every change, and whatever names users.
    Token,
}

pub async fn guard(
    State((server, access)): State<(Server, Access)>,
    Extension(Caller { ip, .. }): Extension<Caller>,
    request: Request,
    next: Next,
) -> Response {
    let response = match server.admit(access, ip, request.headers()) {
        Ok(()) => next.run(request).await,
        Err(problem) => {
            if request.headers().contains_key(AUTHORIZATION) {
                server.node.log.complain(move |f| write!(f, "admin: refused a token from {ip}"));
            }
            // To close with the body unread would reset the connection, and might lose the answer.
            let _ = axum::body::to_bytes(request.into_body(), MAX_BODY).await;
            problem.into_response()
        }
    };
    ([(CACHE_CONTROL, "no-store"), (X_CONTENT_TYPE_OPTIONS, "nosniff")], response).into_response()
}

impl Server {
    /// By the token that is in force now.
    pub(super) fn admit(
        &self,
        access: Access,
        from: IpAddr,
        headers: &HeaderMap,
    ) -> Result<(), Problem> {
        let edition = self.node.edition();
        admit(access, edition.config.admin.as_ref().and_then(|it| it.token.as_ref()), from, headers)
    }
}

fn admit(
    access: Access,
    token: Option<&Token>,
    from: IpAddr,
    headers: &HeaderMap,
) -> Result<(), Problem> {
    match (token, headers.get(AUTHORIZATION)) {
        (Some(token), Some(header)) if bearer(header).is_some_and(|it| token.is(it)) => Ok(()),
        (Some(_), Some(_)) => Err(Kind::Unauthorized.because("that is not this node's token")),
        _ if access == Access::Local && is_local(from, headers) => Ok(()),
        (Some(_), None) => Err(Kind::Unauthorized.because("this needs the node's token")),
        (None, _) => Err(Kind::NoToken
            .because("this needs a token, and the node has none: set `token_file` under [admin]")),
    }
}

fn bearer(header: &HeaderValue) -> Option<&[u8]> {
    let (scheme, token) = header.to_str().ok()?.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim().as_bytes())
}

/// A page in a browser here can point its own name at loopback, but then that name is its Host.
fn is_local(from: IpAddr, headers: &HeaderMap) -> bool {
    let names_loopback = |host: &HeaderValue| {
        Authority::try_from(host.as_bytes()).is_ok_and(|authority| {
            let host = authority.host().trim_matches(['[', ']']);
            host.eq_ignore_ascii_case("localhost")
                || host.parse().is_ok_and(|it: IpAddr| it.is_loopback())
        })
    };
    from.is_loopback()
        && headers.get(HOST).is_none_or(names_loopback)
        && !FORWARDED.iter().any(|name| headers.contains_key(*name))
}
