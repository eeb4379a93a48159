//! Watching an order until it ends, through a restart of the CFS.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::de::DeserializeOwned;
use signal_hook::consts::SIGINT;
use signal_hook::flag;

use super::client::{Client, Error};
use super::{Outcome, print, report};
use crate::ims::transfer::api::Order;

const POLL: Duration = Duration::from_millis(200);
/// Between lines of progress, where there is no terminal for a bar.
const LINE_INTERVAL: Duration = Duration::from_secs(2);
const LONGEST_OUTAGE: Duration = Duration::from_secs(300);

pub struct Follower<'a> {
    client: &'a Client,
    interrupted: Arc<AtomicBool>,
    bar: ProgressBar,
}

impl Follower<'_> {
    /// Takes over SIGINT. A second one ends the process at once.
    pub fn new(client: &Client) -> Follower<'_> {
        let interrupted = Arc::new(AtomicBool::new(false));
        // Should this fail, Ctrl-C only loses its parting words.
        let status = Outcome::Interrupted as i32;
        let _ = flag::register_conditional_shutdown(SIGINT, status, interrupted.clone())
            .and_then(|_| flag::register(SIGINT, interrupted.clone()));
        let style = ProgressStyle::with_template("[{bar:24}] {wide_msg}");
        let style = style.expect("the template is valid").progress_chars("=> ");
        let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
        Follower { client, interrupted, bar }
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Relaxed)
    }

    /// Keeps `order` up to date until it ends, or Ctrl-C.
    pub fn follow(&self, order: &mut Order) -> Result<(), Error> {
        let outcome = self.poll(order);
        self.bar.finish_and_clear();
        outcome
    }

    /// Asks until the node is back. None after Ctrl-C.
    pub fn insist<T: DeserializeOwned>(&self, path: &str) -> Result<Option<T>, Error> {
        let (start, mut has_warned) = (Instant::now(), false);
        while !self.is_interrupted() {
            match self.client.get(path) {
                Err(_) if self.is_interrupted() => break,
                Err(error) if error.is_passing && start.elapsed() < LONGEST_OUTAGE => {
                    if !std::mem::replace(&mut has_warned, true) {
                        let warning = format!("warning: still trying: {}", error.failure.message);
                        self.bar.suspend(|| print::aside(&warning));
                    }
                    sleep(POLL);
                }
                outcome => return outcome.map(Some),
            }
        }
        Ok(None)
    }

    fn poll(&self, order: &mut Order) -> Result<(), Error> {
        let path = format!("/v1/orders/{}", order.id);
        let (mut last_line, mut next_line) = (String::new(), Instant::now());
        while order.state.is_open() {
            let line = report::progress(order);
            if !self.bar.is_hidden() {
                self.bar.update(|bar| {
                    bar.set_len(order.planned);
                    bar.set_pos(report::settled(order));
                });
                self.bar.set_message(line);
            } else if line != last_line && Instant::now() >= next_line {
                print::aside(&line);
                (last_line, next_line) = (line, Instant::now() + LINE_INTERVAL);
            }
            sleep(POLL);
            let Some(latest) = self.insist(&path)? else { break };
            *order = latest;
        }
        Ok(())
    }
}
