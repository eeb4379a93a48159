//! The I-CSCF's two questions to the HSS, and what its refusals mean to a caller.

use super::{Icscf, Purpose, Search};
use crate::ims::cx::{self, Outcome};
use crate::ims::headers::{self, BAD_IDENTITY, HSS_UNAVAILABLE, Registrant};
use crate::ims::identity::Canonical;
use crate::nexthop::stable_hash;
use crate::sip::{Arrival, Core};
use crate::wire::diameter::{authorization, avp, command, experimental, result};
use crate::wire::sip::{Fields, Status};

/// The one value of Originating-Request.
const ORIGINATING: u32 = 0;

impl Icscf {
    pub(super) fn ask(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        mut search: Search,
    ) -> Result<(), Status> {
        let kind = search.replacing_since.map(|_| authorization::REGISTRATION_AND_CAPABILITIES);
        search.user = match search.purpose {
            Purpose::Register => self.ask_about_registration(core, arrival, kind)?,
            purpose => self.ask_about_location(core, arrival, purpose, kind)?,
        };
        self.notes.set(arrival.ticket, search);
        Ok(())
    }

    /// UAR (TS 29.228 6.1.1). Returns a hash of the user.
    fn ask_about_registration(
        &self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        kind: Option<u32>,
    ) -> Result<u64, Status> {
        let fields = &Fields::of(arrival.request.message);
        let registrant = Registrant::of(arrival.request, fields)?;
        let is_removed =
            |contact| headers::expiry_of(contact, fields).is_some_and(|it| it.is_zero());
        let is_leaving =
            fields.value("Contact").is_some() && fields.values("Contact").all(is_removed);
        let usual =
            if is_leaving { authorization::DE_REGISTRATION } else { authorization::REGISTRATION };
        let network = fields.values("P-Visited-Network-ID").next();
        let network = network.unwrap_or(self.config.domains()[0].0.as_bytes());
        let unquoted = network.strip_prefix(b"\"").and_then(|it| it.strip_suffix(b"\""));
        self.counters.registration_queries.bump();
        core.ask(arrival.ticket, command::USER_AUTHORIZATION, self.hss())
            .octets(avp::USER_NAME, &registrant.private)
            .octets(avp::PUBLIC_IDENTITY, cx::public_identity(registrant.public))
            .octets(avp::VISITED_NETWORK_IDENTIFIER, unquoted.unwrap_or(network))
            .u32(avp::USER_AUTHORIZATION_TYPE, kind.unwrap_or(usual))
            .finish();
        Ok(hash_of(registrant.public).unwrap_or_default())
    }

    /// LIR (TS 29.228 6.1.4). Likewise.
    fn ask_about_location(
        &self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        purpose: Purpose,
        kind: Option<u32>,
    ) -> Result<u64, Status> {
        let (request, is_originating) = (arrival.request, purpose == Purpose::Originating);
        let identity = match is_originating {
            true => {
                headers::originators(&Fields::of(request.message)).next().ok_or(BAD_IDENTITY)?
            }
            false => request.uri.text,
        };
        let user = hash_of(identity)
            .filter(|_| headers::is_identity(identity))
            .ok_or(headers::USER_UNKNOWN)?;
        self.counters.location_queries.bump();
        let query = core.ask(arrival.ticket, command::LOCATION_INFO, self.hss());
        let extras = [
            (avp::ORIGINATING_REQUEST, is_originating.then_some(ORIGINATING)),
            (avp::USER_AUTHORIZATION_TYPE, kind),
        ];
        let extras = extras.into_iter().filter_map(|(key, value)| Some((key, value?)));
        let query = query.octets(avp::PUBLIC_IDENTITY, cx::public_identity(identity));
        extras.fold(query, |query, (key, value)| query.u32(key, value)).finish();
        Ok(user)
    }

    pub(super) fn refusal(&self, purpose: Purpose, outcome: Outcome) -> Status {
        use Outcome::{Base, Experimental};
        let is_register = purpose == Purpose::Register;
        let forbidden = |reason| Status::new(403, reason);
        let status = match outcome {
            Experimental(experimental::USER_UNKNOWN) if is_register => forbidden("User Unknown"),
            Experimental(experimental::USER_UNKNOWN) => headers::USER_UNKNOWN,
            Experimental(experimental::IDENTITIES_DONT_MATCH) => {
                forbidden("Username Is Not This User's")
            }
            Experimental(experimental::ROAMING_NOT_ALLOWED) => forbidden("Roaming Not Allowed"),
            Experimental(experimental::IDENTITY_NOT_REGISTERED) if is_register => {
                forbidden("Not Registered")
            }
            Experimental(experimental::IDENTITY_NOT_REGISTERED) => return headers::NOT_REGISTERED,
            Base(result::AUTHORIZATION_REJECTED) => forbidden("Barred"),
            _ => {
                self.counters.hss_failed.bump();
                outcome.report(&self.log, if is_register { "UAR" } else { "LIR" });
                return HSS_UNAVAILABLE;
            }
        };
        self.counters.user_refused.bump();
        status
    }

    fn hss(&self) -> Option<&str> {
        self.config.hss.as_ref().map(|name| &*name.0)
    }
}

fn hash_of(identity: &[u8]) -> Option<u64> {
    Canonical::of(identity).map(|it| stable_hash(it.as_bytes()))
}
