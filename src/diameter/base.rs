//! The messages that peers exchange about their connection (RFC 6733 5.3 to 5.5).

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use super::refusal::Refusal;
use crate::control::config::Name;
use crate::control::config::diameter::Diameter;
use crate::control::node::Boot;
use crate::wire::diameter::{
    Builder, Header, Message, VENDOR_3GPP, application, avp, command, result,
};

/// Origin-State-Id counts these from the start of 2020, which lasts until 2054.
const STATE_TICK_MILLIS: u64 = 250;
const STATE_EPOCH: Duration = Duration::from_secs(1_577_836_800);
/// Lower ids are the IETF's (RFC 6733 11.3).
const FIRST_VENDOR_APPLICATION: u32 = 0x0100_0000;
const MAX_APPLICATIONS: usize = 256;
const NO_INBAND_SECURITY: u32 = 0;

/// A node that waits this long before it starts has a higher Origin-State-Id than any before it,
/// however quick the restart. `now` counts from the Unix epoch.
pub fn until_next_state_id(now: Duration) -> Duration {
    Duration::from_millis(STATE_TICK_MILLIS - now.as_millis() as u64 % STATE_TICK_MILLIS)
}

/// Whether the message concerns the connection itself, and is never relayed.
#[inline]
pub fn is_peering(header: Header) -> bool {
    matches!(
        header.command,
        command::CAPABILITIES_EXCHANGE | command::DEVICE_WATCHDOG | command::DISCONNECT_PEER
    )
}

/// What this node says of itself.
#[derive(Clone, Debug, Default)]
pub struct Local {
    pub host: Arc<str>,
    pub realm: Arc<str>,
    pub state_id: u32,
    applications: Vec<u32>,
    pub relays: bool,
}

impl Local {
    pub fn new(config: &Diameter, boot: &Boot) -> Local {
        let age = boot.started.saturating_sub(STATE_EPOCH);
        Local {
            host: config.host.0.clone(),
            realm: config.realm.0.clone(),
            state_id: (age.as_millis() as u64 / STATE_TICK_MILLIS) as u32,
            applications: config.applications(),
            relays: config.relays(),
        }
    }

    /// RFC 6733 5.3.
    pub fn shares_an_application_with(&self, peer: &Capabilities) -> bool {
        self.relays || self.applications.iter().any(|&id| peer.supports(id))
    }

    pub fn origin<'a>(&self, message: Builder<'a>) -> Builder<'a> {
        message.octets(avp::ORIGIN_HOST, &*self.host).octets(avp::ORIGIN_REALM, &*self.realm)
    }

    /// A DWR, or the start of a CER.
    pub fn request<'a>(&self, out: &'a mut Vec<u8>, header: Header) -> Builder<'a> {
        self.origin(Builder::new(out, header)).u32(avp::ORIGIN_STATE_ID, self.state_id)
    }

    /// A DWA, or the start of a CEA.
    pub fn answer<'a>(&self, out: &'a mut Vec<u8>, request: Header, code: u32) -> Builder<'a> {
        let answer = self.origin(Builder::new(out, request.answer()).result(code));
        answer.u32(avp::ORIGIN_STATE_ID, self.state_id)
    }

    /// The rest of a CER or a CEA.
    ///
    /// Some clients do not take the relay id to include their application, and some look for it
    /// only with a vendor, or only without. So each is named in both ways.
    pub fn capabilities<'a>(&self, message: Builder<'a>, addresses: &[IpAddr]) -> Builder<'a> {
        let mut message = (addresses.iter())
            .fold(message, |message, &address| message.address(avp::HOST_IP_ADDRESS, address))
            .u32(avp::VENDOR_ID, 0)
            .octets(avp::PRODUCT_NAME, "imsplane")
            .u32(avp::SUPPORTED_VENDOR_ID, VENDOR_3GPP);
        for &id in self.applications.iter().chain(self.relays.then_some(&application::RELAY)) {
            message = message.u32(avp::AUTH_APPLICATION_ID, id);
        }
        let of_vendor = self.applications.iter().filter(|&&id| id >= FIRST_VENDOR_APPLICATION);
        of_vendor.fold(message, |message, &id| message.vendor_application(VENDOR_3GPP, id))
    }
}

/// What a peer says of itself in a CER or a CEA.
#[derive(Clone, Debug, Default)]
pub struct Capabilities {
    /// As the peer spells it.
    pub host: String,
    applications: Vec<u32>,
}

impl Capabilities {
    pub fn read(message: Message<'_>, is_tls: bool) -> Result<Capabilities, Refusal> {
        message.avps().try_for_each(|avp| avp.map(drop))?;
        let required = |key| message.find(key).ok_or(Refusal::MissingAvp(key));
        let host = str::from_utf8(required(avp::ORIGIN_HOST)?.data()).ok();
        let host = host.filter(|host| host.parse::<Name>().is_ok());
        let host = host.ok_or(Refusal::InvalidAvp(avp::ORIGIN_HOST))?.to_owned();
        required(avp::ORIGIN_REALM)?;

        // Some peers ask for TLS in band even when they are inside it already.
        let security = || message.avps().every(avp::INBAND_SECURITY_ID).map(|id| id.as_u32());
        if !is_tls && security().count() > 0 && security().all(|id| id != Some(NO_INBAND_SECURITY))
        {
            return Err(Refusal::NeedsTls);
        }
        let groups = message.avps().every(avp::VENDOR_SPECIFIC_APPLICATION_ID);
        let applications = (message.avps().chain(groups.flat_map(|group| group.members())))
            .flatten()
            .filter(|it| matches!(it.key, avp::AUTH_APPLICATION_ID | avp::ACCT_APPLICATION_ID))
            .filter_map(|it| it.as_u32());
        Ok(Capabilities { host, applications: applications.take(MAX_APPLICATIONS).collect() })
    }

    /// Those of a CEA that accepts us and comes from `host`, or what is wrong with it.
    pub fn read_answer(cea: Message<'_>, host: &str, is_tls: bool) -> Result<Capabilities, String> {
        match cea.result_code() {
            Some(result::SUCCESS) => {}
            Some(code) => return Err(format!("it answered our CER with {code}")),
            None => return Err("its CEA has no Result-Code".into()),
        }
        match Capabilities::read(cea, is_tls) {
            Ok(it) if it.host.eq_ignore_ascii_case(host) => Ok(it),
            Ok(it) => Err(format!("it calls itself {}", it.host)),
            Err(refusal) => Err(format!("its CEA is not acceptable: {refusal}")),
        }
    }

    /// Every peer has the base protocol, and a relay has everything (RFC 6733 2.4).
    #[inline]
    pub fn supports(&self, wanted: u32) -> bool {
        self.applications.iter().any(|&id| id == wanted || id == application::RELAY)
            || wanted == application::BASE
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_wait_for_a_state_id_always_reaches_the_next_tick() {
        let tick = |time: Duration| time.as_millis() as u64 / STATE_TICK_MILLIS;
        for micros in [0, 1, 999, 249_000, 249_999, 250_000, 600_500] {
            let now = Duration::from_secs(1_800_000_000) + Duration::from_micros(micros);
            assert_eq!(tick(now + until_next_state_id(now)), tick(now) + 1);
        }
    }
}
