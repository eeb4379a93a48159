//! Choosing an S-CSCF by its capabilities (TS 29.228 6.7).

use std::cmp::Reverse;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::control::config::cscf::Candidate;
use crate::ims::cx;
use crate::nexthop::Member;
use crate::wire::diameter::{Message, avp};
use crate::wire::sip::Uri;

/// Of each kind, far more than an operator defines.
const MOST: usize = 64;

/// Server-Capabilities. An answer without them wishes for nothing.
#[derive(Default)]
pub struct Wishes {
    mandatory: Vec<u32>,
    optional: Vec<u32>,
    /// S-CSCFs that the operator steers the user to.
    names: Vec<Vec<u8>>,
}

impl Wishes {
    pub fn read(answer: Message<'_>) -> Wishes {
        let Some(group) = answer.find(avp::SERVER_CAPABILITIES) else { return Wishes::default() };
        let all = |key| group.members().every(key).take(MOST);
        Wishes {
            mandatory: all(avp::MANDATORY_CAPABILITY).filter_map(|it| it.as_u32()).collect(),
            optional: all(avp::OPTIONAL_CAPABILITY).filter_map(|it| it.as_u32()).collect(),
            names: all(avp::SERVER_NAME).filter_map(|it| cx::server_uri(it.data())).collect(),
        }
    }

    /// Among equals a user always gets the same one, and each gets users by its weight.
    pub fn choose(
        &self,
        scscfs: &[Candidate],
        user: u64,
        mut is_usable: impl FnMut(Member, &[u8]) -> bool,
    ) -> Option<Member> {
        let is_named = |it: &Candidate| {
            self.names
                .iter()
                .filter_map(|name| Uri::parse(name))
                .any(|name| is_same_place(&name, &it.name.uri()))
        };
        let is_able =
            |it: &Candidate| self.mandatory.iter().all(|wish| it.capabilities.contains(wish));
        let merit = |it: &Candidate| {
            let granted =
                self.optional.iter().filter(|wish| it.capabilities.contains(wish)).count();
            // Rendezvous hashing. The bits of a positive float sort as it does.
            let draw =
                (xxh3_64_with_seed(it.name.as_bytes(), user) >> 11) as f64 / (1_u64 << 53) as f64;
            let score = f64::from(*it.weight) / -draw.ln();
            (is_named(it), granted, Reverse(it.priority), score.to_bits())
        };
        let members = scscfs.iter().zip((0..scscfs.len()).map(Member::new));
        let usable = members.filter(|&(it, member)| {
            (is_able(it) || is_named(it)) && is_usable(member, it.name.as_bytes())
        });
        usable.max_by_key(|(it, _)| merit(it)).map(|(_, member)| member)
    }
}

pub fn is_same_place(a: &Uri<'_>, b: &Uri<'_>) -> bool {
    a.at.host.eq_ignore_ascii_case(b.at.host) && a.port_or_default() == b.port_or_default()
}
