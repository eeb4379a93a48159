//! Reading an M3UA message that was seen.

use imsplane::internal::wire::map::sccp::Unitdata;
use imsplane::internal::wire::map::{CancelLocation, Reply, m3ua};

use super::{Map, Seen};

impl Seen<Map> {
    pub fn cancellation(&self) -> Option<CancelLocation> {
        CancelLocation::parse(self.tcap()?)
    }

    pub fn reply(&self) -> Option<Reply> {
        Reply::parse(self.tcap()?)
    }

    /// What the ladder writes on the arrow and beside it. None for the link's own messages.
    pub fn caption(&self) -> Option<(String, String)> {
        let request =
            self.cancellation().map(|it| ("Begin", format!("cancelLocation {}", it.imsi)));
        let (label, details) =
            request.or_else(|| Some(("End", format!("{:?}", self.reply()?.outcome))))?;
        Some((label.into(), details))
    }

    fn tcap(&self) -> Option<&[u8]> {
        let (_, unitdata) = m3ua::Message::first(&self.bytes).ok()??.sccp()?;
        Some(Unitdata::parse(unitdata)?.data)
    }
}
