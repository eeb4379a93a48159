//! A sound peer that uses the node over and over, on a thread of its own.

use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::Duration;

pub struct Bystander(Sender<()>, JoinHandle<()>);

impl Bystander {
    /// `exchange` panics unless it is served.
    pub fn start(mut exchange: impl FnMut() + Send + 'static) -> Bystander {
        exchange();
        let (stop, stopped) = mpsc::channel();
        let thread = thread::spawn(move || {
            while stopped.recv_timeout(Duration::from_millis(5)) == Err(RecvTimeoutError::Timeout) {
                exchange();
            }
            exchange();
        });
        Bystander(stop, thread)
    }

    /// All along, and once more now.
    pub fn assert_served(self) {
        drop(self.0);
        assert!(self.1.join().is_ok(), "a sound peer was not served");
    }
}
