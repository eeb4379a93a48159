//! Whether a request may be forwarded, and where to (RFC 3261 16.3 to 16.5).

use std::net::SocketAddr;

use super::flow::Flow;
use super::ids::Ids;
use super::settings::{Rule, Settings};
use crate::control::config::{Endpoint, Transport};
use crate::wire::sip::{Method, Name, Request, Scheme, Status, Uri, default_port};

/// The URI parameter of our Record-Route that holds the token.
pub const TOKEN_PARAM: &[u8] = b"flow";

/// A response repeats its request's headers and adds more. These leave room for that within what
/// we can read, or one request could break the connection to each instance in turn.
const MAX_REQUEST_HEAD: usize = 60 << 10;
const MAX_REQUEST_HEADERS: usize = 200;

#[derive(Clone, Copy, Debug)]
pub struct Plan {
    pub destination: Destination,
    pub rewrite: Rewrite,
}

#[derive(Clone, Copy, Debug)]
pub enum Destination {
    Pool(u8),
    /// Every pool of the rule at this position.
    Fork(usize),
    /// Named by the request. If that is an instance and `is_final`, no Route leads beyond it, so
    /// another of its pool can stand in.
    Named {
        flow: Flow,
        is_final: bool,
    },
}

/// What is changed in each copy of the request, besides Via and Max-Forwards.
#[derive(Clone, Copy, Debug, Default)]
pub struct Rewrite {
    /// This many Route values at the front are ours.
    pub own_routes: u8,
    /// A strict router sent it, so the real Request-URI is the last Route value (16.4).
    pub from_strict_router: bool,
    /// The next hop is one, and its Route value becomes the Request-URI (16.6, step 6).
    pub to_strict_router: bool,
    pub is_untrusted: bool,
    pub record_route: bool,
    pub is_forked: bool,
    /// It is for a `sips:` URI, and so goes on only over TLS.
    pub is_sips: bool,
}

/// What is left of a request's route once our own part is taken off.
pub struct Remainder<'a> {
    uri: Uri<'a>,
    /// The last Route value that was taken off.
    pub own: Option<Uri<'a>>,
    pub next: Option<Uri<'a>>,
    token: Option<&'a [u8]>,
}

impl<'a> Remainder<'a> {
    #[inline]
    pub fn whole(request: &Request<'a>) -> Remainder<'a> {
        Remainder { uri: request.uri, own: None, next: None, token: None }
    }
}

/// Where a CSCF sends a request within a dialog.
#[derive(Clone, Copy, Debug)]
pub enum Onward<'a> {
    Flow(Flow),
    /// A URI whose host is a name.
    Name(&'a [u8]),
}

pub struct Router<'a> {
    pub settings: &'a Settings,
    pub ids: &'a Ids,
}

impl Router<'_> {
    /// The error is the response to give instead, which for an OPTIONS to the proxy is 200.
    /// `caller` is the flow that responses take.
    #[inline(always)]
    pub fn inspect<'a>(
        &self,
        request: &Request<'a>,
        caller: &Flow,
    ) -> Result<(Remainder<'a>, Rewrite), Status> {
        if request.message.header_lines().end > MAX_REQUEST_HEAD
            || request.message.headers().len() > MAX_REQUEST_HEADERS
        {
            return Err(Status::TOO_LARGE);
        }
        let starts_dialog = match request.method {
            Method::Invite => request.to_tag.is_none(),
            method => method == Method::Subscription,
        };
        let is_untrusted = !self.settings.trusts(caller);
        // Only the Record-Route of the CSCF that let a stranger in leads back to them.
        let stays =
            || self.settings.record_route || is_untrusted && self.settings.service.is_role();
        let mut rewrite =
            Rewrite { is_untrusted, record_route: starts_dialog && stays(), ..Rewrite::default() };
        let rest = self.remainder(request, &mut rewrite).ok_or(Status::bad_request("Bad Route"))?;

        if request.method == Method::Options && rest.next.is_none() && self.names_proxy(&rest.uri) {
            return Err(Status::OK);
        }
        let next = rest.next.map_or(Scheme::Sip, |next| next.scheme);
        if rest.uri.scheme == Scheme::Unsupported || !matches!(next, Scheme::Sip | Scheme::Sips) {
            return Err(Status::UNSUPPORTED_SCHEME);
        }
        rewrite.is_sips |= rest.uri.scheme == Scheme::Sips || next == Scheme::Sips;
        // Its responses would go back in the clear.
        if rewrite.is_sips && !caller.is_tls() {
            let has_tls = self.settings.has_tls();
            return Err(if has_tls {
                Status::SIPS_NOT_ALLOWED
            } else {
                Status::UNSUPPORTED_SCHEME
            });
        }
        if request.max_forwards == Some(0) {
            return Err(Status::TOO_MANY_HOPS);
        }
        Ok((rest, rewrite))
    }

    /// For the plain proxy.
    #[inline]
    pub fn plan(&self, request: &Request<'_>, caller: &Flow) -> Result<Plan, Status> {
        let (rest, mut rewrite) = self.inspect(request, caller)?;
        if request.message.has(Name::ProxyRequire) && request.method != Method::Ack {
            return Err(Status::BAD_EXTENSION);
        }
        let follows_a_route = rest.next.is_some() || request.to_tag.is_some();
        if follows_a_route && let Some(flow) = self.named_hop(request, caller, &rest, rewrite)? {
            rewrite.to_strict_router = rest.next.is_some_and(|next| next.param(b"lr").is_none());
            let destination = Destination::Named { flow, is_final: rest.next.is_none() };
            return Ok(Plan { destination, rewrite });
        }
        let destination = self.apply_rules(request, caller, &rest.uri, rewrite)?;
        if rest.next.is_some() && self.leads_back(destination, caller) {
            return Err(Status::NEXT_HOP_UNKNOWN);
        }
        rewrite.is_forked = matches!(destination, Destination::Fork(_));
        if rewrite.is_forked && self.has_looped(request) {
            return Err(Status::LOOP);
        }
        Ok(Plan { destination, rewrite })
    }

    /// For a CSCF. None if the request is for the CSCF itself.
    ///
    /// Phones write the Routes and the Request-URI, even of what a trusted hop passes on. So those
    /// are followed only into `trust`, and whatever else goes to the dialog's own neighbour.
    pub fn within_dialog<'a>(
        &self,
        request: &Request<'a>,
        rest: &Remainder<'a>,
        rewrite: &mut Rewrite,
    ) -> Result<Option<Onward<'a>>, Status> {
        let neighbour = rest.token.and_then(|token| self.ids.read_token(token, request));
        let wanted = rest.next.as_ref().unwrap_or(&rest.uri);
        let is_free = !rewrite.is_untrusted && !self.settings.is_us(wanted);
        let faces_phone = |it: &Flow| rest.next.is_none() && !self.settings.is_inside(it);
        let onward = match neighbour {
            None if self.settings.is_us(wanted) => return Ok(None),
            None if !is_free => None,
            Some(to) if !is_free || faces_phone(&to) => Some(Onward::Flow(to)),
            _ => match self.resolve(wanted, neighbour, *rewrite) {
                Ok(Some(to)) if self.settings.is_inside(&to) => Some(Onward::Flow(to)),
                Ok(None)
                    if neighbour.is_none()
                        || self.settings.pool_named(wanted.at.host).is_some() =>
                {
                    Some(Onward::Name(wanted.text))
                }
                _ => neighbour.map(Onward::Flow),
            },
        };
        rewrite.to_strict_router = rest.next.is_some_and(|next| next.param(b"lr").is_none());
        onward.map(Some).ok_or(Status::NO_TRANSACTION)
    }

    /// None if a Route is malformed.
    #[inline(always)]
    pub fn remainder<'a>(
        &self,
        request: &Request<'a>,
        rewrite: &mut Rewrite,
    ) -> Option<Remainder<'a>> {
        let mut rest = Remainder::whole(request);
        if request.message.has(Name::Route) {
            self.take_own_routes(request, &mut rest, rewrite)?;
        }
        Some(rest)
    }

    fn take_own_routes<'a>(
        &self,
        request: &Request<'a>,
        rest: &mut Remainder<'a>,
        rewrite: &mut Rewrite,
    ) -> Option<()> {
        let mut count = usize::MAX;
        if request.uri.param(b"lr").is_some() && self.names_proxy(&request.uri) {
            let (position, last) = request.message.routes().enumerate().last()?;
            (rest.uri, count) = (Uri::parse(last?.uri)?, position);
            rest.token = request.uri.param(TOKEN_PARAM);
            rewrite.from_strict_router = true;
            rewrite.is_sips = request.uri.scheme == Scheme::Sips;
        }
        for route in request.message.routes().take(count) {
            let route = route?;
            if rest.next.is_some() {
                continue;
            }
            let uri = Uri::parse(route.uri)?;
            if self.settings.is_us(&uri) {
                rewrite.own_routes = rewrite.own_routes.checked_add(1)?;
                rewrite.is_sips |= uri.scheme == Scheme::Sips;
                // If the dialog passed through us twice, the last leads to the far end.
                rest.token = uri.param(TOKEN_PARAM).or(rest.token);
                rest.own = Some(uri);
            } else {
                rest.next = Some(uri);
            }
        }
        Some(())
    }

    /// The next hop that a Route or a dialog asks for. None leaves the choice to the rules.
    fn named_hop(
        &self,
        request: &Request<'_>,
        caller: &Flow,
        rest: &Remainder<'_>,
        rewrite: Rewrite,
    ) -> Result<Option<Flow>, Status> {
        let token = rest.token.filter(|_| request.to_tag.is_some());
        let neighbour = token.and_then(|token| self.ids.read_token(token, request));
        let wanted = rest.next.as_ref().unwrap_or(&rest.uri);
        let is_behind_nat = |flow: &Flow| rest.next.is_none() && self.is_behind_nat(flow, wanted);
        if self.settings.is_us(wanted) || neighbour.as_ref().is_some_and(is_behind_nat) {
            return Ok(neighbour);
        }
        let chosen =
            if rewrite.is_untrusted { None } else { self.resolve(wanted, neighbour, rewrite)? };
        if let Some(flow) = chosen.or(neighbour) {
            return Ok(Some(flow));
        }
        // Within a dialog, a pool would only send an instance's request back to it.
        let is_from_instance = self.settings.is_instance(caller);
        match rewrite.is_untrusted {
            true if is_from_instance || request.to_tag.is_none() => Err(Status::RELAYING_DENIED),
            false if is_from_instance && request.to_tag.is_some() => Err(Status::NEXT_HOP_UNKNOWN),
            _ => Ok(None),
        }
    }

    /// Whether an untrusted neighbour gave a Contact at another address than its own. That is out
    /// of our reach, or else it is somebody else's.
    fn is_behind_nat(&self, neighbour: &Flow, contact: &Uri<'_>) -> bool {
        let ip = neighbour.remote.ip();
        !self.settings.trusts(neighbour)
            && contact.at.ip() != Some(ip)
            && !self.settings.is_instance(neighbour)
    }

    /// Whether the caller is an instance of a pool that its request would go to.
    fn leads_back(&self, destination: Destination, caller: &Flow) -> bool {
        self.settings.hops_at(caller.listening_at()).iter().any(|hop| match destination {
            Destination::Pool(pool) => pool == hop.pool,
            Destination::Fork(rule) => self.settings.rules[rule].pools.contains(&hop.pool),
            Destination::Named { .. } => false,
        })
    }

    /// None if the URI holds no IP address. The `known` flow is used if the URI names it, since
    /// its connection may be the only way there.
    pub fn resolve(
        &self,
        uri: &Uri<'_>,
        known: Option<Flow>,
        rewrite: Rewrite,
    ) -> Result<Option<Flow>, Status> {
        let Some(ip) = uri.at.ip() else { return Ok(None) };
        if ip.is_unspecified() || ip.is_multicast() {
            return Err(Status::NEXT_HOP_UNKNOWN);
        }
        let transport = transport_of(uri, rewrite)?;
        let port = uri.at.port.unwrap_or(default_port(transport == Some(Transport::Tls)));
        let address = SocketAddr::new(ip, port);
        let is_named = |flow: &Flow| {
            (flow.remote == address || flow.listening_at().address == address)
                && transport.is_none_or(|transport| transport == flow.transport)
        };
        let over = |transport| self.settings.flow_to(Endpoint { transport, address });
        let flow = known.filter(is_named).or_else(|| match transport {
            Some(transport) => over(transport),
            None => over(Transport::Udp).or_else(|| over(Transport::Tcp)),
        });
        flow.map(Some).ok_or(Status::NEXT_HOP_UNKNOWN)
    }

    #[inline]
    fn apply_rules(
        &self,
        request: &Request<'_>,
        caller: &Flow,
        uri: &Uri<'_>,
        rewrite: Rewrite,
    ) -> Result<Destination, Status> {
        let matches = |Rule { methods, uri: pattern, from, .. }: &Rule| {
            let (method, source) = (request.method_name, caller.remote.ip());
            methods.as_ref().is_none_or(|all| all.iter().any(|it| it.as_bytes() == method))
                && from.as_ref().is_none_or(|all| all.iter().any(|it| it.contains(source)))
                && pattern.as_ref().is_none_or(|pattern| pattern.is_match(uri.text))
        };
        let mut otherwise = Status::NO_ROUTE;
        for (position, rule) in self.settings.rules.iter().enumerate().filter(|it| matches(it.1)) {
            match rule.pools[..] {
                [pool] => return Ok(Destination::Pool(pool)),
                [_, _, ..] => return Ok(Destination::Fork(position)),
                [] if self.settings.is_us(uri) => {}
                [] if rewrite.is_untrusted => otherwise = Status::RELAYING_DENIED,
                [] => {
                    if let Some(flow) = self.resolve(uri, None, rewrite)? {
                        return Ok(Destination::Named { flow, is_final: false });
                    }
                }
            }
        }
        self.settings.serving_pools().next().map(Destination::Pool).ok_or(otherwise)
    }

    fn names_proxy(&self, uri: &Uri<'_>) -> bool {
        !uri.has_user && self.settings.is_us(uri)
    }

    /// Max-Forwards ends a plain loop, but one that forks would first multiply (RFC 5393).
    fn has_looped(&self, request: &Request<'_>) -> bool {
        let mark = self.ids.loop_mark(request);
        request.message.vias().any(|via| memchr::memmem::find(via.text, &mark).is_some())
    }
}

/// None leaves the choice open.
#[inline]
pub fn transport_of(uri: &Uri<'_>, rewrite: Rewrite) -> Result<Option<Transport>, Status> {
    match uri.param(b"transport") {
        // RFC 3261 16.6, step 7: whatever the next Route says.
        _ if rewrite.is_sips || uri.is_tls() => Ok(Some(Transport::Tls)),
        None => Ok(None),
        Some(name) if name.eq_ignore_ascii_case(b"udp") => Ok(Some(Transport::Udp)),
        Some(name) if name.eq_ignore_ascii_case(b"tcp") => Ok(Some(Transport::Tcp)),
        Some(_) => Err(Status::NEXT_HOP_UNKNOWN),
    }
}
