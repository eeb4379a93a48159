//! A message that crossed the wire between two parties.

mod diameter;
mod map;
mod sip;

use std::marker::PhantomData;
use std::time::Duration;

/// A party's short name, such as "hss1".
pub type Party = &'static str;

#[derive(Clone)]
pub struct Diameter;

#[derive(Clone)]
pub struct Sip;

#[derive(Clone)]
pub struct Map;

#[derive(Clone)]
pub struct Seen<Protocol = Diameter> {
    pub at: Duration,
    /// How many messages of any protocol came before it.
    pub place: usize,
    pub from: Party,
    pub to: Party,
    pub bytes: Vec<u8>,
    pub protocol: PhantomData<Protocol>,
}

impl<Protocol> Seen<Protocol> {
    pub fn mentions(&self, text: &str) -> bool {
        memchr::memmem::find(&self.bytes, text.as_bytes()).is_some()
    }
}
