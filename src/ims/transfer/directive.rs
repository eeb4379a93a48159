//! What a CFS tells the CSCFs of its own core: a MESSAGE with JSON in it.

use serde::{Deserialize, Serialize};

use super::api::Node;
use super::signed::CONTENT_TYPE;
use crate::control::config::Network;
use crate::ims::headers::UNTRUSTED;
use crate::sip::Arrival;
use crate::wire::sip::{Fields, Status, write};

/// The user part of its Request-URI.
const ADDRESSEE: &str = "cfs-directive";
pub const NOT_FOR_THIS_ROLE: Status = Status::new(501, "Not A Directive For This Role");

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Directive {
    /// All the nodes that are to get no new users, each as its host and port.
    Draining(Vec<String>),
    /// These have left a draining P-CSCF, which would else take them back as its own. Each is a
    /// public identity and its contact.
    Departed(Vec<(String, String)>),
    /// The S-CSCF is to ask this user's phones to register again.
    Reregister(String),
}

impl Directive {
    /// None for any other request, and for all unless the CSCF has a `cfs`.
    #[inline]
    pub fn of(arrival: &Arrival<'_>, cfs: &[Network]) -> Option<Result<Directive, Status>> {
        let request = arrival.request;
        let is_one = !cfs.is_empty()
            && request.method_name == b"MESSAGE"
            && request.uri.user() == ADDRESSEE.as_bytes();
        is_one.then(|| {
            // With a second Via it could be a phone's, passed on by a proxy at the CFS's address.
            let is_direct = Fields::of(request.message).values("Via").count() == 1;
            if !is_direct || !cfs.iter().any(|it| it.contains(arrival.caller.remote.ip())) {
                return Err(UNTRUSTED);
            }
            serde_json::from_slice(request.message.body()).map_err(|_| NOT_FOR_THIS_ROLE)
        })
    }

    /// The end of a SIP message.
    pub fn written(&self) -> Vec<u8> {
        let mut rest = Vec::new();
        write::header(&mut rest, "Content-Type", [CONTENT_TYPE.as_bytes()]);
        write::body(&mut rest, &serde_json::to_vec(self).expect("it is plain data"));
        rest
    }
}

/// The Request-URI of one for this node.
pub fn uri(node: &Node) -> String {
    node.uri.replacen(':', &format!(":{ADDRESSEE}@"), 1)
}
