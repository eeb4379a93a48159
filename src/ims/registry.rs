//! Records that every worker reads without a lock. A writer takes one, and replaces a record whole.

use std::collections::BTreeMap;
use std::hash::{BuildHasherDefault, Hash, Hasher};
use std::ops::Deref;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use imsplane_hw::clock::Time;
use siphasher::sip128::{Hasher128, SipHasher13};
use smallvec::SmallVec;

/// A hash under the node's secret. It is long enough to stand for what was hashed, and to be a
/// token that nobody can guess.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(pub [u8; 16]);

#[derive(Clone)]
pub struct Keys(SipHasher13);

/// Keeps the hashes of different things apart.
#[derive(Clone, Copy)]
pub enum Of {
    Public,
    Private,
    Flow,
    Challenge,
    Serial,
    Gruu,
    Restoration,
}

pub trait Record {
    /// A key that another record has is taken from it.
    fn keys(&self, keys: &Keys) -> SmallVec<[Key; 4]>;

    /// Keys that records may share, and that only a writer can search by.
    fn groups(&self, _: &Keys) -> SmallVec<[Key; 2]> {
        SmallVec::new()
    }

    /// When it next needs attention, on the workers' common clock.
    fn deadline(&self) -> Time;
}

pub struct Registry<T> {
    pub keys: Keys,
    map: Map<(Held<T>, u8)>,
    index: Mutex<Index<T>>,
    len: AtomicUsize,
    next_deadline: AtomicU64,
}

pub type Map<V> = papaya::HashMap<Key, V, BuildHasherDefault<Verbatim>>;
pub type Held<T> = Arc<Entry<T>>;

#[derive(Debug)]
pub struct Entry<T> {
    record: T,
    serial: u64,
}

struct Index<T> {
    deadlines: BTreeMap<(Time, u64), Held<T>>,
    groups: BTreeMap<(Key, u64), Held<T>>,
    serial: u64,
}

pub struct Writer<'a, T> {
    registry: &'a Registry<T>,
    index: MutexGuard<'a, Index<T>>,
}

impl Key {
    pub fn text(self) -> [u8; 32] {
        let mut text = [0; _];
        hex::encode_to_slice(self.0, &mut text).expect("two digits a byte");
        text
    }

    pub fn parse(text: &[u8]) -> Option<Key> {
        let mut bytes = [0; _];
        hex::decode_to_slice(text, &mut bytes).ok().map(|()| Key(bytes))
    }

    pub fn word(self) -> u64 {
        u128::from_le_bytes(self.0) as u64
    }
}

impl Hash for Key {
    fn hash<H: Hasher>(&self, state: &mut H) {
        state.write_u64(self.word());
    }
}

/// For what is a hash already.
#[derive(Default)]
pub struct Verbatim(u64);

impl Hasher for Verbatim {
    fn finish(&self) -> u64 {
        self.0
    }

    fn write(&mut self, _: &[u8]) {
        unreachable!("a key is written as one word");
    }

    fn write_u64(&mut self, word: u64) {
        self.0 = word;
    }
}

impl Keys {
    pub fn new(secret: &[u8; 16]) -> Keys {
        let own = SipHasher13::new_with_key(secret).hash(b"registry");
        Keys(SipHasher13::new_with_key(&own.as_bytes()))
    }

    pub fn key<const N: usize>(&self, of: Of, parts: [&[u8]; N]) -> Key {
        let mut hasher = self.0;
        for part in parts {
            hasher.write_u64((part.len() as u64) << 8 | of as u64);
            hasher.write(part);
        }
        Key(hasher.finish128().as_bytes())
    }
}

/// A last version of a record, which no registry holds.
pub fn unlisted<T>(record: T) -> Held<T> {
    Arc::new(Entry { record, serial: 0 })
}

impl<T> Deref for Entry<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.record
    }
}

impl<T: Record> Registry<T> {
    pub fn new(keys: Keys) -> Registry<T> {
        Registry {
            keys,
            map: papaya::HashMap::default(),
            index: Mutex::new(Index {
                deadlines: BTreeMap::new(),
                groups: BTreeMap::new(),
                serial: 0,
            }),
            len: AtomicUsize::new(0),
            next_deadline: AtomicU64::new(u64::MAX),
        }
    }

    pub fn get(&self, key: Key) -> Option<Held<T>> {
        self.find(key).map(|(record, _)| record)
    }

    /// With the key's position among the record's.
    pub fn find(&self, key: Key) -> Option<(Held<T>, usize)> {
        self.map.pin().get(&key).map(|(record, position)| (record.clone(), usize::from(*position)))
    }

    /// Reads every record, so it is not for a worker.
    pub fn search(&self, is_wanted: impl Fn(&T) -> bool, at_most: usize) -> Vec<Held<T>> {
        let map = self.map.pin();
        let records = map.values().filter(|(_, position)| *position == 0).map(|(it, _)| it);
        records.filter(|it| is_wanted(it)).take(at_most).cloned().collect()
    }

    pub fn len(&self) -> usize {
        self.len.load(Relaxed)
    }

    pub fn is_due(&self, now: Time) -> bool {
        self.next_deadline.load(Relaxed) <= now.as_nanos()
    }

    pub fn write(&self) -> Writer<'_, T> {
        Writer { registry: self, index: self.index.lock().unwrap_or_else(PoisonError::into_inner) }
    }
}

impl<T: Record> Writer<'_, T> {
    /// The one with the earliest deadline.
    pub fn first(&self) -> Option<Held<T>> {
        self.index.deadlines.first_key_value().map(|(_, record)| record.clone())
    }

    pub fn first_due(&self, now: Time) -> Option<Held<T>> {
        self.first().filter(|record| record.deadline() <= now)
    }

    pub fn len(&self) -> usize {
        self.index.deadlines.len()
    }

    pub fn remove_due(&mut self, now: Time, at_most: usize) {
        for _ in 0..at_most {
            let Some(due) = self.first_due(now) else { return };
            self.remove(&due);
        }
    }

    pub fn group(&self, key: Key) -> Vec<Held<T>> {
        self.index.groups.range((key, 0)..=(key, u64::MAX)).map(|(_, it)| it.clone()).collect()
    }

    /// A reader finds the old record or the new, and never neither.
    pub fn put(&mut self, old: Option<&Held<T>>, record: T) -> Held<T> {
        let Registry { keys, map, .. } = self.registry;
        self.index.serial += 1;
        let new = Arc::new(Entry { record, serial: self.index.serial });
        let map = map.pin();
        for (key, position) in new.keys(keys).into_iter().zip(0..=u8::MAX) {
            // If the record has a key twice, its first place counts.
            if map.get(&key).is_none_or(|(it, _)| !Arc::ptr_eq(it, &new)) {
                map.insert(key, (new.clone(), position));
            }
        }
        self.index
            .groups
            .extend(new.groups(keys).iter().map(|&it| ((it, new.serial), new.clone())));
        self.index.deadlines.insert((new.deadline(), new.serial), new.clone());
        old.into_iter().for_each(|old| _ = self.remove(old));
        new
    }

    /// False if it had gone already.
    pub fn remove(&mut self, old: &Held<T>) -> bool {
        let Registry { keys, map, .. } = self.registry;
        let map = map.pin();
        for key in old.keys(keys) {
            if map.get(&key).is_some_and(|(it, _)| Arc::ptr_eq(it, old)) {
                map.remove(&key);
            }
        }
        old.groups(keys).iter().for_each(|&it| _ = self.index.groups.remove(&(it, old.serial)));
        self.index.deadlines.remove(&(old.deadline(), old.serial)).is_some()
    }
}

impl<T> Drop for Writer<'_, T> {
    fn drop(&mut self) {
        let first = self.index.deadlines.first_key_value();
        let next = first.map_or(Time::NEVER, |((deadline, _), _)| *deadline);
        self.registry.next_deadline.store(next.as_nanos(), Relaxed);
        self.registry.len.store(self.index.deadlines.len(), Relaxed);
    }
}

/// Several texts in one allocation, since a node holds millions of them.
#[derive(Clone, Debug)]
pub struct Texts<const N: usize> {
    bytes: Box<[u8]>,
    ends: [u16; N],
}

impl<const N: usize> Texts<N> {
    /// The most that one record takes from a phone's message.
    const MAX: usize = 4096;

    pub fn new(texts: [&[u8]; N]) -> Option<Texts<N>> {
        Texts::unbounded(texts).filter(|it| it.bytes.len() <= Self::MAX)
    }

    /// For what the core has said. None beyond the size of a message.
    pub fn unbounded(texts: [&[u8]; N]) -> Option<Texts<N>> {
        let bytes = Some(texts.concat()).filter(|bytes| bytes.len() <= u16::MAX.into())?.into();
        let mut end = 0;
        let ends = texts.map(|text| {
            end += text.len() as u16;
            end
        });
        Some(Texts { bytes, ends })
    }

    #[inline]
    pub fn all(&self) -> [&[u8]; N] {
        let mut start = 0;
        self.ends.map(|end| &self.bytes[std::mem::replace(&mut start, end.into())..end.into()])
    }
}
