//! Both sides of a REGISTER's challenge. Every user has the same keys, and no sequence number is kept.

use imsplane::internal::ims::auth::digest::{Digest, Protection, Signed, ha1};
use imsplane::internal::ims::auth::milenage::{Milenage, Verdict};
use imsplane::internal::ims::auth::{AKA_ALGORITHM, decode_nonce, encode_nonce};

use crate::traffic::arguments::Keys;

pub struct Secrets {
    sim: Milenage,
    password: Option<String>,
}

impl Secrets {
    pub fn new(keys: &Keys, password: Option<String>) -> Secrets {
        Secrets { sim: Milenage::new(&keys.k, &keys.opc), password }
    }

    /// The value of an Authorization that answers this WWW-Authenticate.
    pub fn answer(&self, challenge: &[u8], user: &str, uri: &[u8]) -> Result<String, &'static str> {
        let challenge = Digest::parse(challenge).ok_or("its challenge cannot be read")?;
        let (realm, nonce) = challenge
            .get("realm")
            .zip(challenge.get("nonce"))
            .ok_or("its challenge is not whole")?;
        let algorithm = challenge.get("algorithm").unwrap_or(b"MD5");
        let password = match algorithm.eq_ignore_ascii_case(AKA_ALGORITHM.as_bytes()) {
            true => {
                self.res(nonce).ok_or("its challenge was not made with our --k and --opc")?.to_vec()
            }
            false => self.password.clone().ok_or("it asks for a password: give --password")?.into(),
        };
        let protection = challenge.offers("auth").then_some(Protection {
            qop: b"auth",
            nc: b"00000001",
            cnonce: b"load",
        });
        let signed = Signed { method: b"REGISTER", uri, body: b"", nonce, protection };
        let response = signed.response(&ha1(user.as_bytes(), realm, &password));
        let [realm, nonce, uri, algorithm, response] =
            [realm, nonce, uri, algorithm, &response].map(String::from_utf8_lossy);
        let qop = if protection.is_some() { ",qop=auth,nc=00000001,cnonce=\"load\"" } else { "" };
        let opaque = challenge
            .get("opaque")
            .map(|it| format!(",opaque=\"{}\"", String::from_utf8_lossy(it)));
        Ok(format!(
            "Digest username=\"{user}\",realm=\"{realm}\",uri=\"{uri}\",nonce=\"{nonce}\",\
             response=\"{response}\",algorithm={algorithm}{qop}{}",
            opaque.unwrap_or_default()
        ))
    }

    /// The value of a WWW-Authenticate. `sqn` must rise.
    pub fn challenge(&self, realm: &str, sqn: u64) -> String {
        let vector = self.sim.vector(&fastrand::u128(..).to_le_bytes(), sqn, [0x80, 0]);
        let nonce = encode_nonce(&vector.rand, &vector.autn);
        format!(
            "Digest realm=\"{realm}\", nonce=\"{nonce}\", algorithm={AKA_ALGORITHM}, qop=\"auth\""
        )
    }

    /// None if it answers no challenge of ours.
    pub fn is_right(&self, credentials: &[u8], body: &[u8]) -> Option<bool> {
        let credentials = Digest::parse(credentials)?;
        let res = self.res(credentials.get("nonce")?)?;
        let secret = ha1(credentials.get("username")?, credentials.get("realm")?, &res);
        Some(credentials.is_signed_with(&secret, b"REGISTER", body))
    }

    fn res(&self, nonce: &[u8]) -> Option<[u8; 8]> {
        let (rand, autn) = decode_nonce(nonce)?;
        if let Verdict::Accepted { res, .. } = self.sim.answer(&rand, &autn, 0) {
            Some(res)
        } else {
            None
        }
    }
}
