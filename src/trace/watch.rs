//! One trace as the workers see it: what it looks for, and the copies that wait for its client.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::time::Duration;

use crossbeam::queue::ArrayQueue;

use super::Passage;
use super::clues::Clues;
use super::user::User;
use crate::control::clock::unix_time;

const MAX_COPIES: usize = 4096;
const MAX_BYTES: usize = 8 << 20;
const MAX_ALIASES: usize = 512;
const MAX_DIALOGS: usize = 4096;
const MAX_EXCHANGES: usize = 16_384;
/// The places that a key may have.
const WAYS: usize = 8;

pub struct Watch {
    /// Sorted. These are never forgotten.
    given: Vec<u64>,
    aliases: Keys,
    dialogs: Keys,
    /// Apart, since they are many and brief, and a call may be long.
    exchanges: Keys,
    copies: ArrayQueue<Copy>,
    bytes: AtomicUsize,
    dropped: AtomicU64,
}

pub struct Copy {
    /// Since the Unix epoch.
    pub at: Duration,
    pub passage: Passage,
    pub bytes: Vec<u8>,
}

impl Watch {
    pub fn new<'a>(identities: impl Iterator<Item = &'a String>) -> Watch {
        let mut given = Vec::from_iter(identities.filter_map(|it| User::typed(it)));
        given.sort_unstable();
        Watch {
            given,
            aliases: Keys::new(MAX_ALIASES),
            dialogs: Keys::new(MAX_DIALOGS),
            exchanges: Keys::new(MAX_EXCHANGES),
            copies: ArrayQueue::new(MAX_COPIES),
            bytes: AtomicUsize::new(0),
            dropped: AtomicU64::new(0),
        }
    }

    /// Whether the message is the user's. If so, what it reveals is looked for from now on.
    pub fn follows(&self, clues: &Clues) -> bool {
        // Many profiles may share one identity, which must not lead from one user to the next.
        let lists_aliases = clues.are_one && !clues.is_request;
        let is_alias = |user: &User| !lists_aliases && self.aliases.has(user.exact);
        let is_ours = clues.users.iter().any(|user| self.is_given(user) || is_alias(user))
            || clues.goes_with_dialog && clues.dialog.is_some_and(|it| self.dialogs.has(it))
            || !clues.is_request && clues.exchange.is_some_and(|it| self.exchanges.has(it));
        if is_ours {
            clues.dialog.inspect(|&it| self.dialogs.add(it));
            clues.exchange.filter(|_| clues.is_request).inspect(|&it| self.exchanges.add(it));
            clues.users.iter().filter(|_| clues.are_one).for_each(|it| self.aliases.add(it.exact));
        }
        is_ours
    }

    /// False if the client is too far behind.
    pub fn offer(&self, passage: Passage, bytes: &[u8]) -> bool {
        let copy = || Copy { at: unix_time(), passage, bytes: bytes.to_vec() };
        let has_room = self.bytes.fetch_add(bytes.len(), Relaxed) < MAX_BYTES;
        let is_queued = has_room && !self.copies.is_full() && self.copies.push(copy()).is_ok();
        if !is_queued {
            self.bytes.fetch_sub(bytes.len(), Relaxed);
            self.dropped.fetch_add(1, Relaxed);
        }
        is_queued
    }

    /// No more than are waiting now, however fast others come.
    pub fn take(&self, at_most: usize) -> Vec<Copy> {
        let count = self.copies.len().min(at_most);
        let copies = Vec::from_iter((0..count).map_while(|_| self.copies.pop()));
        self.bytes.fetch_sub(copies.iter().map(|copy| copy.bytes.len()).sum(), Relaxed);
        copies
    }

    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    fn is_given(&self, user: &User) -> bool {
        [user.exact, user.in_any_domain].iter().any(|key| self.given.binary_search(key).is_ok())
    }
}

/// A set of fixed size, for any worker to read and add to. A full line forgets its oldest.
///
/// Relaxed order is enough: a key is added before its message is sent or handed over, and only
/// what follows from that can need it.
struct Keys(Box<[Line]>);

#[derive(Default)]
struct Line {
    keys: [AtomicU64; WAYS],
    added: AtomicUsize,
}

impl Keys {
    fn new(capacity: usize) -> Keys {
        Keys((0..capacity / WAYS).map(|_| Line::default()).collect())
    }

    fn has(&self, key: u64) -> bool {
        self.line(key).keys.iter().any(|it| it.load(Relaxed) == key | 1)
    }

    fn add(&self, key: u64) {
        if !self.has(key) {
            let line = self.line(key);
            // No key is zero, as an empty place is.
            line.keys[line.added.fetch_add(1, Relaxed) % WAYS].store(key | 1, Relaxed);
        }
    }

    fn line(&self, key: u64) -> &Line {
        &self.0[((key >> 32) as usize * self.0.len()) >> 32]
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::diameter::{Builder, Header, Message, application, avp, command, result};

    fn watch(user: &str) -> Watch {
        Watch::new([user.to_owned()].iter())
    }

    fn sip(watch: &Watch, start: &str, call: &str, headers: &str) -> bool {
        let text = format!("{start}\nCall-ID: {call}\n{headers}\n\n").replace('\n', "\r\n");
        let mut clues = Clues::default();
        clues.read_sip(text.as_bytes());
        watch.follows(&clues)
    }

    fn diameter(watch: &Watch, header: Header, write: impl Fn(Builder<'_>) -> Builder<'_>) -> bool {
        let (mut bytes, mut clues) = (Vec::new(), Clues::default());
        write(Builder::new(&mut bytes, header)).finish();
        clues.read_diameter(Message::built(&bytes), None);
        watch.follows(&clues)
    }

    #[test]
    fn a_call_is_followed_and_the_other_party_is_not() {
        let (alice, invite) = (watch("+15550100"), "INVITE sip:bob@b.test SIP/2.0");
        let hidden = "f: <sip:anonymous@anonymous.invalid>\nt: <sip:bob@b.test>\nCSeq: 1 INVITE";
        assert!(!sip(&alice, invite, "1", hidden));
        assert!(sip(
            &alice,
            invite,
            "1",
            &format!("{hidden}\nP-Asserted-Identity: <tel:+15550100>")
        ));
        assert!(sip(&alice, "SIP/2.0 200 OK", "1", hidden));
        assert!(!sip(&alice, invite, "12", hidden));
        assert!(sip(&alice, invite, "3", "no colon\nFrom: <tel:+15550100>"));
    }

    #[test]
    fn only_a_registration_that_succeeds_gives_aliases_and_its_call_id_is_not_followed() {
        let (alice, register) = (watch("private@a.test"), "REGISTER sip:a.test SIP/2.0");
        let of = |user, cseq| format!("To: <sip:{user}@a.test>\nCSeq: {cseq} REGISTER");
        let claim =
            |user, cseq| of(user, cseq) + "\nAuthorization: Digest username=\"private@a.test\"";
        let is_called = |uri| sip(&alice, &format!("INVITE {uri} SIP/2.0"), uri, "CSeq: 1 INVITE");
        assert!(sip(&alice, register, "pbx", &claim("bob", 1)));
        assert!(sip(&alice, "SIP/2.0 403 No", "pbx", &of("bob", 1)));
        assert!(!sip(&alice, register, "pbx", &of("bob", 2)));
        assert!(!sip(&alice, "SIP/2.0 200 OK", "pbx", &of("bob", 2)));
        assert!(sip(&alice, register, "pbx", &claim("alice", 3)));
        assert!(sip(
            &alice,
            "SIP/2.0 200 OK",
            "pbx",
            &(of("alice", 3) + "\nP-Associated-URI: <tel:+1>")
        ));
        assert_eq!(
            ["sip:alice@a.test", "tel:+1", "sip:bob@a.test"].map(is_called),
            [true, true, false]
        );
    }

    #[test]
    fn a_session_is_followed_unless_a_request_in_it_names_someone_else() {
        let alice = watch("001010000000001");
        let ccr = |id| Header::request(command::CREDIT_CONTROL, application::GX, id, id);
        let ask = |id, session: &'static str, users: &'static [&str]| {
            diameter(&alice, ccr(id), |it| {
                users.iter().fold(it.octets(avp::SESSION_ID, session), |it, user| {
                    it.group(avp::SUBSCRIPTION_ID, |it| it.octets(avp::SUBSCRIPTION_ID_DATA, user))
                })
            })
        };
        let answer = |id| diameter(&alice, ccr(id).answer(), |it| it.result(result::SUCCESS));
        assert!(ask(1, "s;1", &["001010000000001", "15550100"]) && answer(1));
        assert!(ask(2, "s;1", &[]) && answer(2));
        assert!(!ask(3, "s;1", &["001010000000002"]) && !answer(3));
        assert!(!ask(4, "s;12", &[]));
        assert!(ask(5, "s;2", &["tel:+15550100"]));
    }

    #[test]
    fn an_identity_that_is_in_everyones_profile_leads_to_nobody_else() {
        let (alice, by_number) = (watch("alice"), watch("+15550100"));
        let register = |watch, id, user: &'static str| {
            let sar = Header::request(command::SERVER_ASSIGNMENT, application::CX, id, id);
            let profile = "<Identity>tel:+15550100</Identity>";
            [
                diameter(watch, sar, |it| it.octets(avp::USER_NAME, user)),
                diameter(watch, sar.answer(), |it| {
                    let it = it.result(result::SUCCESS).octets(avp::USER_NAME, user);
                    it.octets(avp::USER_DATA, profile)
                }),
            ]
        };
        assert_eq!(register(&alice, 1, "alice@a.test"), [true, true]);
        assert_eq!(register(&alice, 2, "bob@a.test"), [false, false]);
        assert_eq!(register(&by_number, 1, "alice@a.test"), [false, true]);
        assert_eq!(register(&by_number, 2, "alice@a.test"), [true, true]);
    }

    #[test]
    fn a_full_set_forgets_the_oldest() {
        let (keys, key) = (Keys::new(64), |n: u64| xxhash_rust::xxh3::xxh3_64(&n.to_be_bytes()));
        (0..1000).for_each(|n| keys.add(key(n)));
        assert_eq!((0..1000).filter(|&n| keys.has(key(n))).count(), 64);
        assert!((992..1000).all(|n| keys.has(key(n))));
    }
}
