//! Logging from a polling core: a line is queued there, and formatted and written elsewhere.

mod flaps;
mod output;
mod reader;

use std::borrow::Cow;
use std::fmt::{self, Formatter};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use crossbeam::queue::ArrayQueue;
pub use output::install;
pub use reader::LogReader;
use tracing::Level;

const QUEUE: usize = 1024;
/// Lines a second that peers can cause by misbehaving.
const COMPLAINTS_A_SECOND: u32 = 20;

/// Each call allocates, so it is for changes of state and not for each message.
#[derive(Clone, Debug)]
pub struct Log(Arc<Queues>);

#[derive(Debug)]
struct Queues {
    events: ArrayQueue<Line>,
    /// Apart, so that a flood of them cannot crowd out the line that says why a hop went down.
    complaints: ArrayQueue<Line>,
    dropped: AtomicU64,
}

type Text = Box<dyn Fn(&mut Formatter<'_>) -> fmt::Result + Send>;

struct Line {
    level: Level,
    fields: Fields,
    text: Text,
}

/// What a line says again for a program. Users' queries depend on these names and values.
#[derive(Default)]
struct Fields {
    event: Option<&'static str>,
    pool: Option<Arc<str>>,
    instance: Option<Arc<str>>,
    peer: Option<Arc<str>>,
    address: Option<SocketAddr>,
    reason: Option<Cow<'static, str>>,
}

/// A line that is being given its fields.
#[must_use]
pub struct Draft<'a> {
    queues: &'a Queues,
    fields: Fields,
}

impl Log {
    pub fn new() -> (Log, LogReader) {
        let log = Log(Arc::new(Queues {
            events: ArrayQueue::new(QUEUE),
            complaints: ArrayQueue::new(COMPLAINTS_A_SECOND as usize),
            dropped: AtomicU64::new(0),
        }));
        (log.clone(), LogReader::new(log))
    }

    pub fn event(&self, name: &'static str) -> Draft<'_> {
        Draft { queues: &self.0, fields: Fields { event: Some(name), ..Fields::default() } }
    }

    pub fn info(&self, text: impl Fn(&mut Formatter<'_>) -> fmt::Result + Send + 'static) {
        self.plain().info(text);
    }

    pub fn warn(&self, text: impl Fn(&mut Formatter<'_>) -> fmt::Result + Send + 'static) {
        self.plain().warn(text);
    }

    /// A warning that anyone on the network can provoke. These are limited in rate.
    pub fn complain(&self, text: impl Fn(&mut Formatter<'_>) -> fmt::Result + Send + 'static) {
        self.plain().complain(text);
    }

    pub fn dropped(&self) -> u64 {
        self.0.dropped.load(Relaxed)
    }

    fn plain(&self) -> Draft<'_> {
        Draft { queues: &self.0, fields: Fields::default() }
    }
}

impl Draft<'_> {
    /// The lines about one instance, like those about one peer, are limited in rate.
    pub fn instance(mut self, pool: &Arc<str>, name: &Arc<str>) -> Self {
        (self.fields.pool, self.fields.instance) = (Some(pool.clone()), Some(name.clone()));
        self
    }

    pub fn peer(mut self, name: &Arc<str>) -> Self {
        self.fields.peer = Some(name.clone());
        self
    }

    pub fn address(mut self, address: SocketAddr) -> Self {
        self.fields.address = Some(address);
        self
    }

    pub fn reason(mut self, reason: impl Into<Cow<'static, str>>) -> Self {
        self.fields.reason = Some(reason.into());
        self
    }

    pub fn info(self, text: impl Fn(&mut Formatter<'_>) -> fmt::Result + Send + 'static) {
        self.push(|it| &it.events, Level::INFO, text);
    }

    pub fn warn(self, text: impl Fn(&mut Formatter<'_>) -> fmt::Result + Send + 'static) {
        self.push(|it| &it.events, Level::WARN, text);
    }

    pub fn complain(self, text: impl Fn(&mut Formatter<'_>) -> fmt::Result + Send + 'static) {
        self.push(|it| &it.complaints, Level::WARN, text);
    }

    fn push(
        self,
        queue: fn(&Queues) -> &ArrayQueue<Line>,
        level: Level,
        text: impl Fn(&mut Formatter<'_>) -> fmt::Result + Send + 'static,
    ) {
        let (queue, fields) = (queue(self.queues), self.fields);
        if queue.is_full() || queue.push(Line { level, fields, text: Box::new(text) }).is_err() {
            self.queues.dropped.fetch_add(1, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_flood_of_complaints_is_cut_short_and_hides_no_event() {
        let (log, mut reader) = Log::new();
        (0..1000).for_each(|_| log.complain(|f| f.write_str("bad\r\npeer")));
        log.warn(|f| f.write_str("down"));
        let lines: Vec<_> = std::iter::from_fn(|| reader.next_line()).map(|line| line.1).collect();
        assert_eq!(lines[..2], ["down", "bad\\r\\npeer"]);
        assert_eq!((lines.len(), log.dropped()), (21, 980));
    }
}
