//! Cancellations for the SGSNs that are on MAP.
//!
//! The HSS writes a Diameter request for every serving node. One for such an SGSN is turned into a
//! cancelLocation here, as an interworking function would (TS 29.305), and has its verdict from MAP.

mod asp;
mod thread;

use std::collections::HashMap;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};

use crossbeam::queue::SegQueue;
use imsplane_hw::kernel::Waker;
pub use thread::open;

use crate::control::config::map::{Map, Sgsn};
use crate::wire::diameter::{Avp, Message, avp, cancellation, clr_flag, command, idr_flag};
use crate::wire::map;

imsplane_hw::counters! {
    pub struct Counters {
        events {
            /// MAP cancelLocations that were sent, with repeats
            cancellations,
            /// Those that had no answer in time, or were returned or aborted on the way
            cancellations_unanswered,
            /// Times that the M3UA link failed or could not be made
            link_failures,
        }
        drops {
            /// M3UA DATA that answers no open dialogue
            stray,
        }
    }
}

/// What the store's thread and the link's have in common.
pub struct Link {
    config: Map,
    sgsns: HashMap<Arc<str>, Sgsn>,
    /// No longer than the courier's window.
    orders: SegQueue<Order>,
    waker: OnceLock<Waker>,
    is_up: AtomicBool,
    pub counters: Counters,
}

struct Order {
    cookie: u32,
    sgsn: Sgsn,
    imsi: String,
    cancellation: u8,
    reattach: bool,
}

impl Link {
    pub fn new(config: &Map) -> Link {
        Link {
            config: config.clone(),
            sgsns: config.sgsns.iter().map(|it| (it.host.0.clone(), it.clone())).collect(),
            orders: SegQueue::new(),
            waker: OnceLock::new(),
            is_up: AtomicBool::new(false),
            counters: Counters::default(),
        }
    }

    /// Name, help and value.
    pub fn gauge(&self) -> (&'static str, &'static str, u64) {
        ("map_link_up", "Whether the M3UA link is active", self.is_up.load(Relaxed).into())
    }

    pub fn leads_to(&self, host: &str) -> bool {
        self.sgsn(host).is_some()
    }

    /// False if this request of the HSS's own is to go by Diameter. Otherwise one verdict follows.
    pub fn take(&self, request: Message<'_>) -> bool {
        let Some(order) = self.translate(request) else { return false };
        self.orders.push(order);
        // If this fails, the thread finds the order at its next tick.
        let _ = self.waker.get().map(Waker::wake);
        true
    }

    fn sgsn(&self, host: &str) -> Option<&Sgsn> {
        self.sgsns.get(&*host.to_ascii_lowercase())
    }

    fn translate(&self, request: Message<'_>) -> Option<Order> {
        let text = |key| str::from_utf8(request.find(key)?.data()).ok();
        let number = |key| request.find(key).and_then(Avp::as_u32).unwrap_or_default();
        let sgsn = self.sgsn(text(avp::DESTINATION_HOST)?)?;
        let (withdraw, flags) = (map::cancellation::SUBSCRIPTION_WITHDRAW, number(avp::CLR_FLAGS));
        let (cancellation, reattach) = match request.header().command {
            command::CANCEL_LOCATION => match number(avp::CANCELLATION_TYPE) {
                cancellation::MME_UPDATE | cancellation::SGSN_UPDATE => {
                    (map::cancellation::UPDATE, false)
                }
                cancellation::INITIAL_ATTACH => (map::cancellation::INITIAL_ATTACH, false),
                cancellation::SUBSCRIPTION_WITHDRAWAL => {
                    (withdraw, flags & clr_flag::REATTACH_REQUIRED != 0)
                }
                // The only other that the HSS sends is the private RE_ATTACH_PROCEDURE.
                _ => (withdraw, true),
            },
            _ if number(avp::IDR_FLAGS) & idr_flag::PCSCF_RESTORATION != 0 => (withdraw, true),
            _ => return None,
        };
        let (cookie, imsi) = (request.header().hop_by_hop, text(avp::USER_NAME)?.into());
        Some(Order { cookie, sgsn: sgsn.clone(), imsi, cancellation, reattach })
    }
}

#[cfg(test)]
mod tests;
