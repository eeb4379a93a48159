//! The thread that does TLS's public-key work.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use imsplane_hw::cores;

use super::node::Node;

/// It ends with its node, when this is dropped.
pub struct Handshaker {
    node: Arc<Node>,
    thread: Option<JoinHandle<()>>,
}

impl Handshaker {
    /// Without `[tls]` it starts nothing.
    pub fn start(node: &Arc<Node>) -> io::Result<Handshaker> {
        let spawn = |tls: Arc<crate::tls::Shared>| {
            let node = node.clone();
            thread::Builder::new().name("handshakes".into()).spawn(move || {
                cores::give_way_to(node.config.dataplane.cores.as_ref().map(|cores| &cores[..]));
                tls.run(&node.mesh, || node.stopped.load(Relaxed));
            })
        };
        Ok(Handshaker { node: node.clone(), thread: node.tls.clone().map(spawn).transpose()? })
    }
}

impl Drop for Handshaker {
    fn drop(&mut self) {
        self.node.stopped.store(true, Relaxed);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            // A panic has been printed already.
            let _ = thread.join();
        }
    }
}
