//! Authenticating a REGISTER, by IMS AKA or SIP Digest (TS 24.229 5.4.1.2, TS 33.203).
//!
//! With no IPsec to vouch for a refresh, every REGISTER is challenged, and a nonce serves once.

use std::sync::Arc;
use std::time::Duration;

use imsplane_hw::clock::Time;
use smallvec::{SmallVec, smallvec};

use super::Scscf;
use super::contacts::Wishes;
use super::hss::Question;
use super::user::Home;
use crate::ims::auth::digest::{self, Digest, Hex};
use crate::ims::auth::{self, AKA_ALGORITHM};
use crate::ims::headers::{self, Registrant};
use crate::ims::identity::Canonical;
use crate::ims::registry::{Key, Keys, Of, Record, Texts};
use crate::sip::{Arrival, Core};
use crate::wire::diameter::{Avp, Message, assignment, avp, scheme};
use crate::wire::sip::{Fields, Status, write};

const UNAUTHORIZED: Status = Status::new(401, "Unauthorized");
const WRONG_RESPONSE: Status = Status::new(403, "Authentication Failed");
const BAD_VECTOR: Status = Status::new(500, "HSS Gave No Usable Vector");
/// An I-CSCF then tries another.
const FULL: Status = Status::new(480, "S-CSCF Is Full");
const LIFETIME: Duration = Duration::from_secs(60);
/// Beyond this many, the oldest makes way.
const MAX_CHALLENGES: usize = 1 << 18;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scheme {
    Aka,
    Digest,
}

pub struct Challenge {
    /// Of the nonce and the public identity.
    key: Key,
    ha1: Hex,
    /// For AKA.
    rand: Option<[u8; 16]>,
    /// Private and public.
    identities: Texts<2>,
    hss: Option<Arc<Home>>,
    expires: Time,
}

/// What an authentication vector comes to.
struct Vector {
    nonce: Vec<u8>,
    ha1: Hex,
    rand: Option<[u8; 16]>,
    /// The parameters of WWW-Authenticate, but for the nonce.
    params: Vec<u8>,
}

impl Scheme {
    pub fn name(self) -> &'static str {
        if self == Scheme::Aka { scheme::AKA } else { scheme::DIGEST }
    }

    pub fn other(self) -> Scheme {
        if self == Scheme::Aka { Scheme::Digest } else { Scheme::Aka }
    }

    /// A handset names itself from its first REGISTER on. A softphone waits to be challenged.
    fn likeliest(credentials: Option<&Digest<'_>>) -> Scheme {
        let is_md5 = |it: &Digest<'_>| match it.get("algorithm") {
            Some(algorithm) => algorithm.eq_ignore_ascii_case(b"MD5"),
            None => it.get("nonce").is_some_and(|nonce| Key::parse(nonce).is_some()),
        };
        if credentials.is_none_or(is_md5) { Scheme::Digest } else { Scheme::Aka }
    }
}

impl Record for Challenge {
    fn keys(&self, _: &Keys) -> SmallVec<[Key; 4]> {
        smallvec![self.key]
    }

    fn deadline(&self) -> Time {
        self.expires
    }
}

impl Scscf {
    pub(super) fn authenticate(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
    ) -> Result<(), Status> {
        let (request, config) = (arrival.request, &self.config);
        let registrant = Registrant::of(request, fields)?;
        let wishes = Wishes::read(request, fields, &registrant.private, config, self.now())?;
        if let Some(least) = wishes.too_brief {
            let line = format!("Min-Expires: {}\r\n", least.as_secs());
            core.reply_with(arrival, Status::new(423, "Interval Too Brief"), line.as_bytes(), &[]);
            return Ok(());
        }
        let user = self.find(registrant.public).map(|(user, _)| user);
        if user.is_none() && self.shared.users.len() >= *config.max_users {
            self.counters.full.bump();
            return Err(FULL);
        }
        let credentials = registrant.credentials.as_ref();
        let key = credentials.and_then(|it| self.challenge_key(&registrant, it.get("nonce")?));
        let challenge = key.and_then(|key| self.shared.challenges.get(key));
        let challenge = challenge.filter(|it| self.shared.challenges.write().remove(it));
        let Some((challenge, credentials)) = challenge.zip(credentials) else {
            let question = Question::Vector {
                scheme: Scheme::likeliest(credentials),
                is_last: false,
                resync: None,
            };
            return self.ask(core, arrival, fields, question, user.and_then(|it| it.home.clone()));
        };
        let is_same_name = challenge.identities.all()[0] == registrant.private;
        // The HSS checks AUTS, which is all the proof that there is (RFC 3310 3.4).
        let question = match (challenge.rand, credentials.get("auts").and_then(auth::decode_auts)) {
            (Some(rand), Some(auts)) => {
                self.counters.resynchronisations.bump();
                let resync = Some([&rand[..], &auts].concat().into());
                Question::Vector { scheme: Scheme::Aka, is_last: true, resync }
            }
            _ if is_same_name => {
                let secret = (&challenge.ha1, challenge.hss.clone());
                return self.verify(core, arrival, fields, (&registrant, &wishes), secret);
            }
            (Some(_), None) => {
                Question::Vector { scheme: Scheme::Aka, is_last: false, resync: None }
            }
            // We had to guess the name, and the secret depends on it.
            (None, _) => Question::Secret,
        };
        self.ask(core, arrival, fields, question, challenge.hss.clone())
    }

    /// With the secret in a successful MAA, for a nonce that has been found good.
    pub(super) fn verify_anew(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        answer: Message<'_>,
    ) -> Result<(), Status> {
        let (request, hss) = (arrival.request, self.home_of(answer));
        let registrant = Registrant::of(request, fields)?;
        let wishes = Wishes::read(request, fields, &registrant.private, &self.config, self.now())?;
        let digest = answer
            .find(avp::SIP_AUTH_DATA_ITEM)
            .and_then(|it| it.members().first(avp::SIP_DIGEST_AUTHENTICATE));
        let vector =
            digest.and_then(|digest| self.digest_vector(digest, &registrant)).ok_or(BAD_VECTOR)?;
        self.verify(core, arrival, fields, (&registrant, &wishes), (&vector.ha1, hss))
    }

    fn verify(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        (registrant, wishes): (&Registrant<'_>, &Wishes),
        (ha1, hss): (&Hex, Option<Arc<Home>>),
    ) -> Result<(), Status> {
        let (request, Registrant { private, public, credentials }) = (arrival.request, registrant);
        let is_signed =
            |it: &Digest<'_>| it.is_signed_with(ha1, request.method_name, request.message.body());
        if !credentials.as_ref().is_some_and(is_signed) {
            self.counters.authentication_failed.bump();
            let name = String::from_utf8_lossy(private).into_owned();
            self.log.complain(move |f| write!(f, "{name:?} answered a challenge wrongly"));
            self.give_up_on(
                core,
                hss.as_deref(),
                [private, public],
                assignment::AUTHENTICATION_FAILURE,
            );
            return Err(WRONG_RESPONSE);
        }
        let user = self.find(public).map(|(user, _)| user);
        match wishes.assignment(user.as_deref().map(|it| &**it), private)? {
            Some(kind) => self.ask(core, arrival, fields, Question::Assignment(kind), hss),
            None => self.list_contacts(core, arrival, registrant, wishes, user),
        }
    }

    /// With the vector in a successful MAA.
    pub(super) fn challenge(
        &mut self,
        core: &mut Core<'_, '_>,
        arrival: &Arrival<'_>,
        fields: &Fields<'_>,
        answer: Message<'_>,
    ) -> Result<(), Status> {
        let registrant = Registrant::of(arrival.request, fields)?;
        let item = answer.find(avp::SIP_AUTH_DATA_ITEM).ok_or_else(|| self.bad_vector())?;
        let vector = match item.members().first(avp::SIP_DIGEST_AUTHENTICATE) {
            Some(digest) => self.digest_vector(digest, &registrant),
            None => self.aka_vector(item, &registrant),
        };
        let Vector { nonce, ha1, rand, params } = vector.ok_or_else(|| self.bad_vector())?;
        let challenge = Challenge {
            key: self.challenge_key(&registrant, &nonce).ok_or(headers::BAD_IDENTITY)?,
            ha1,
            rand,
            identities: Texts::new([&registrant.private, registrant.public])
                .ok_or(headers::TOO_LONG)?,
            hss: self.home_of(answer),
            expires: self.now() + LIFETIME,
        };
        let mut writer = self.shared.challenges.write();
        let displaced = writer.first().filter(|_| self.shared.challenges.len() >= MAX_CHALLENGES);
        writer.put(displaced.as_ref(), challenge);
        drop(writer);

        let mut line = Vec::new();
        write::header(
            &mut line,
            "WWW-Authenticate",
            [b"Digest ", &params, b", nonce=\"", &nonce, b"\""],
        );
        self.counters.challenges.bump();
        core.reply_with(arrival, UNAUTHORIZED, &line, &[]);
        Ok(())
    }

    fn bad_vector(&self) -> Status {
        self.counters.hss_failed.bump();
        self.log.complain(|f| {
            f.write_str("an MAA reports success, but has no whole AKA or Digest vector")
        });
        BAD_VECTOR
    }

    fn aka_vector(&self, item: Avp<'_>, registrant: &Registrant<'_>) -> Option<Vector> {
        let data = |key| item.members().first(key).map(Avp::data);
        let (rand, rest) = data(avp::SIP_AUTHENTICATE)?.split_first_chunk()?;
        let realm = self.realm_of(&registrant.private);
        let mut params =
            format!("realm=\"{realm}\", algorithm={AKA_ALGORITHM}, qop=\"auth,auth-int\"");
        for (name, key) in [("ck", avp::CONFIDENTIALITY_KEY), ("ik", avp::INTEGRITY_KEY)] {
            params.extend(data(key).map(|key| format!(", {name}=\"{}\"", hex::encode(key))));
        }
        let xres = data(avp::SIP_AUTHORIZATION).filter(|xres| !xres.is_empty())?;
        Some(Vector {
            nonce: auth::encode_nonce(rand, rest.first_chunk()?).into(),
            ha1: digest::ha1(&registrant.private, realm.as_bytes(), xres),
            rand: Some(*rand),
            params: params.into(),
        })
    }

    fn digest_vector(&mut self, digest: Avp<'_>, registrant: &Registrant<'_>) -> Option<Vector> {
        let data = |key| digest.members().first(key).map(Avp::data);
        let is_plain = |byte: &u8| (b' '..=b'~').contains(byte) && !b"\"\\".contains(byte);
        let realm = data(avp::DIGEST_REALM).filter(|realm| realm.iter().all(is_plain))?;
        // Without `stale`, a phone that has used up its nonce would ask its user for the password.
        let nonce = registrant.credentials.as_ref().and_then(|it| it.get("nonce"));
        let stale: &[u8] =
            if nonce.is_some_and(|it| !it.is_empty()) { b", stale=true" } else { b"" };
        Some(Vector {
            nonce: self.fresh_key().text().into(),
            ha1: data(avp::DIGEST_HA1)?.to_ascii_lowercase().try_into().ok()?,
            rand: None,
            params: [b"realm=\"", realm, b"\", algorithm=MD5, qop=\"auth\"", stale].concat(),
        })
    }

    fn realm_of(&self, private: &[u8]) -> &str {
        let (domains, theirs) =
            (self.config.domains(), private.rsplit(|&byte| byte == b'@').next());
        let is_theirs =
            |domain: &str| theirs.is_some_and(|it| it.eq_ignore_ascii_case(domain.as_bytes()));
        &domains.iter().find(|domain| is_theirs(&domain.0)).unwrap_or(&domains[0]).0
    }

    fn challenge_key(&self, registrant: &Registrant<'_>, nonce: &[u8]) -> Option<Key> {
        let public = Canonical::of(registrant.public)?;
        Some(self.keys().key(Of::Challenge, [nonce, public.as_bytes()]))
    }

    /// False if none is due.
    pub(super) fn expire_a_challenge(&mut self, core: &mut Core<'_, '_>) -> bool {
        let (now, challenges) = (self.now(), &self.shared.challenges);
        let Some(mut writer) = challenges.is_due(now).then(|| challenges.write()) else {
            return false;
        };
        let Some(challenge) = writer.first_due(now) else { return false };
        writer.remove(&challenge);
        drop(writer);
        self.give_up_on(
            core,
            challenge.hss.as_deref(),
            challenge.identities.all(),
            assignment::AUTHENTICATION_TIMEOUT,
        );
        true
    }

    /// Lets the HSS forget our name, which the MAR gave it. Not for a user that we serve: anyone
    /// can fail a challenge, and some HSSs would de-register them.
    fn give_up_on(
        &self,
        core: &mut Core<'_, '_>,
        hss: Option<&Home>,
        [private, public]: [&[u8]; 2],
        kind: u32,
    ) {
        if self.find(public).is_none() {
            self.tell_hss(core, hss, [private, public], kind);
        }
    }
}
