//! What was compiled, by the text that it was compiled from.

use std::sync::Arc;

use xxhash_rust::xxh3::xxh3_128_with_seed;

const CAPACITY: usize = 4096;

/// Read without a lock.
pub struct Cache<T> {
    entries: papaya::HashMap<u128, T>,
    seed: u64,
}

pub trait Shared: Clone {
    /// How many hold it, the cache included.
    fn holders(&self) -> usize;
}

impl<T> Shared for Arc<T> {
    fn holders(&self) -> usize {
        Arc::strong_count(self)
    }
}

impl<T: Shared> Cache<T> {
    pub fn new() -> Cache<T> {
        Cache { entries: papaya::HashMap::new(), seed: fastrand::u64(..) }
    }

    pub fn get(&self, text: &str) -> Option<T> {
        self.entries.pin().get(&self.key(text)).cloned()
    }

    /// Returns the one to use, which is another worker's if that came first.
    pub fn insert(&self, text: &str, value: T) -> T {
        let entries = self.entries.pin();
        if entries.len() >= CAPACITY {
            // What has one user or none is not being shared.
            entries.retain(|_, value| value.holders() > 2);
            if entries.len() > CAPACITY * 3 / 4 {
                entries.clear();
            }
        }
        entries.get_or_insert(self.key(text), value).clone()
    }

    fn key(&self, text: &str) -> u128 {
        xxh3_128_with_seed(text.as_bytes(), self.seed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_stays_bounded_and_keeps_what_is_shared() {
        let cache = Cache::new();
        let users = [cache.insert("common", Arc::new(0)), cache.get("common").unwrap()];
        let loners: Vec<_> =
            (0..3 * CAPACITY).map(|n| cache.insert(&n.to_string(), Arc::new(n))).collect();
        assert!(cache.entries.len() <= CAPACITY);
        assert!(Arc::ptr_eq(&cache.get("common").unwrap(), &users[0]));

        let mut pairs = Vec::new();
        for loner in &loners {
            pairs.push(cache.insert(&format!("again {loner}"), loner.clone()));
        }
        assert!(cache.entries.len() <= CAPACITY);
    }
}
