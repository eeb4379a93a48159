//! Values addressed by a small slot number.

use std::ops::{Index, IndexMut};

use imsplane_hw::cache::will_read_all;
use imsplane_hw::memory::huge_when_busy;

/// Reuses the most recently freed slot first, which is the one still in cache.
#[derive(Debug)]
pub struct Slab<T> {
    slots: Vec<Slot<T>>,
    free: Vec<u32>,
    capacity: usize,
}

#[derive(Debug)]
struct Slot<T> {
    generation: u32,
    value: Option<T>,
}

impl<T> Slab<T> {
    pub fn new(capacity: usize) -> Slab<T> {
        let slots = huge_when_busy(Vec::with_capacity(capacity));
        Slab { slots, free: Vec::with_capacity(capacity), capacity }
    }

    pub fn len(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    pub fn is_full(&self) -> bool {
        self.len() == self.capacity
    }

    /// Every slot that has ever been used, for a walk that changes the slab as it goes.
    pub fn slots(&self) -> std::ops::Range<u32> {
        0..self.slots.len() as u32
    }

    #[inline]
    pub fn insert(&mut self, value: T) -> Option<u32> {
        if let Some(slot) = self.free.pop() {
            self.slots[slot as usize].value = Some(value);
            self.free.last().inspect(|&&next| self.prefetch(next));
            return Some(slot);
        }
        if self.slots.len() == self.capacity {
            return None;
        }
        self.slots.push(Slot { generation: 0, value: Some(value) });
        Some(self.slots.len() as u32 - 1)
    }

    #[inline]
    pub fn remove(&mut self, slot: u32) -> T {
        let entry = &mut self.slots[slot as usize];
        entry.generation = entry.generation.wrapping_add(1);
        self.free.push(slot);
        entry.value.take().expect("a slot is freed once")
    }

    /// How often the slot has been freed: with it, a stale reference can be told from a live one.
    #[inline]
    pub fn generation(&self, slot: u32) -> u32 {
        self.slots[slot as usize].generation
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: u32) {
        self.slots.get(slot as usize).inspect(|it| will_read_all(*it));
    }

    #[inline]
    pub fn get(&self, slot: u32) -> Option<&T> {
        self.slots.get(slot as usize)?.value.as_ref()
    }

    #[inline]
    pub fn get_mut(&mut self, slot: u32) -> Option<&mut T> {
        self.slots.get_mut(slot as usize)?.value.as_mut()
    }
}

impl<T> Index<u32> for Slab<T> {
    type Output = T;

    #[inline]
    fn index(&self, slot: u32) -> &T {
        self.get(slot).expect("a slot is not used after it was freed")
    }
}

impl<T> IndexMut<u32> for Slab<T> {
    #[inline]
    fn index_mut(&mut self, slot: u32) -> &mut T {
        self.get_mut(slot).expect("a slot is not used after it was freed")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_slab_refuses_and_a_reused_slot_has_a_new_generation() {
        let mut slab = Slab::new(2);
        let (a, b) = (slab.insert('a').unwrap(), slab.insert('b').unwrap());
        assert_eq!(slab.insert('c'), None);
        let generation = slab.generation(a);
        assert_eq!(slab.remove(a), 'a');
        assert_eq!(slab.get(a), None);
        assert_eq!(slab.insert('c'), Some(a));
        assert_ne!(slab.generation(a), generation);
        assert_eq!((slab[a], slab[b]), ('c', 'b'));
    }
}
