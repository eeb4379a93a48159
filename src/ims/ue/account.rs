//! A user's identities and secret, and the answer to a challenge (TS 24.229 5.1.1.5).

use std::fmt;

use super::Failure;
use super::received::text;
use crate::ims::auth::digest::{Digest, Protection, Signed, ha1};
use crate::ims::auth::milenage::{Block, Milenage, Verdict};
use crate::ims::auth::{AKA_ALGORITHM, decode_nonce, encode_auts};

#[derive(Clone, Debug)]
pub struct Account {
    /// Such as `alice@ims.test`. Its realm is the home domain.
    pub private: Box<str>,
    /// The identity that it registers.
    pub public: Box<str>,
    pub secret: Secret,
}

#[derive(Clone)]
pub enum Secret {
    /// `sqn` is the highest sequence number that it has accepted.
    Sim {
        k: Block,
        opc: Block,
        sqn: u64,
    },
    Password(Box<str>),
}

/// The Authorization line of a REGISTER.
pub(super) struct Credentials {
    pub header: String,
    /// False if it only tells the network that the challenge was forged.
    pub trusts_network: bool,
}

impl Account {
    /// With the private identity as a SIP URI for its public one.
    pub fn new(private: &str, secret: Secret) -> Account {
        Account { private: private.into(), public: format!("sip:{private}").into(), secret }
    }

    pub fn domain(&self) -> &str {
        self.private.rsplit('@').next().unwrap_or_default()
    }

    /// Names the user before any challenge.
    pub(super) fn introduce(&self) -> Credentials {
        Credentials { header: self.header(self.domain(), "", "", ""), trusts_network: true }
    }

    pub(super) fn answer(
        &mut self,
        challenge: &Digest,
        cnonce: u64,
    ) -> Result<Credentials, Failure> {
        let usable = challenge.get("algorithm").unwrap_or(b"MD5");
        let usable = usable.eq_ignore_ascii_case(self.algorithm().as_bytes());
        let parts = challenge.get("realm").zip(challenge.get("nonce")).filter(|_| usable);
        let (realm, nonce) = parts.ok_or(Failure::UnusableChallenge)?;

        let mut more = String::new();
        let password = match &mut self.secret {
            Secret::Password(password) => password.as_bytes().to_vec(),
            Secret::Sim { k, opc, sqn: highest } => {
                let (rand, autn) = decode_nonce(nonce).ok_or(Failure::UnusableChallenge)?;
                match Milenage::new(k, opc).answer(&rand, &autn, *highest) {
                    Verdict::Accepted { sqn, res, .. } => {
                        *highest = sqn;
                        res.to_vec()
                    }
                    // RFC 3310 3.4: signed with an empty password.
                    Verdict::OutOfSequence(auts) => {
                        more += &format!(", auts=\"{}\"", encode_auts(&auts));
                        Vec::new()
                    }
                    Verdict::Forged => {
                        let header = self.header(&text(realm), &text(nonce), "", "");
                        return Ok(Credentials { header, trusts_network: false });
                    }
                }
            }
        };

        let (uri, nc, cnonce) =
            (format!("sip:{}", self.domain()), "00000001", format!("{cnonce:x}"));
        let qop = ["auth", "auth-int"].into_iter().find(|qop| challenge.offers(qop));
        let protection = qop.map(|qop| {
            more += &format!(", qop={qop}, nc={nc}, cnonce=\"{cnonce}\"");
            Protection { qop: qop.as_bytes(), nc: nc.as_bytes(), cnonce: cnonce.as_bytes() }
        });
        if let Some(opaque) = challenge.get("opaque") {
            more += &format!(", opaque=\"{}\"", text(opaque));
        }
        let signed =
            Signed { method: b"REGISTER", uri: uri.as_bytes(), body: b"", nonce, protection };
        let response = signed.response(&ha1(self.private.as_bytes(), realm, &password));
        let header = self.header(&text(realm), &text(nonce), &text(&response), &more);
        Ok(Credentials { header, trusts_network: true })
    }

    fn algorithm(&self) -> &'static str {
        match self.secret {
            Secret::Sim { .. } => AKA_ALGORITHM,
            Secret::Password(_) => "MD5",
        }
    }

    fn header(&self, realm: &str, nonce: &str, response: &str, more: &str) -> String {
        format!(
            "Authorization: Digest username=\"{}\", realm=\"{realm}\", uri=\"sip:{}\", \
             nonce=\"{nonce}\", response=\"{response}\", algorithm={}{more}\r\n",
            self.private,
            self.domain(),
            self.algorithm()
        )
    }
}

impl fmt::Debug for Secret {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Secret::Sim { sqn, .. } => {
                f.debug_struct("Sim").field("sqn", sqn).finish_non_exhaustive()
            }
            Secret::Password(_) => f.debug_tuple("Password").finish_non_exhaustive(),
        }
    }
}
