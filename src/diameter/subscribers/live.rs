//! Keeping the table in step with its file, on a thread that polls no port.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::Duration;
use std::{io, thread};

use arc_swap::{ArcSwap, Guard};

use super::Table;
use super::load::{Vocabulary, load};
use crate::sheet::Fault;

/// How often the file is looked at. It is read once it has stayed the same for this long.
const PERIOD: Duration = Duration::from_millis(500);

#[derive(Debug)]
pub struct Live {
    path: PathBuf,
    vocabulary: Vocabulary,
    table: ArcSwap<Table>,
    is_stale: AtomicBool,
    /// No worker takes this lock.
    history: Mutex<History>,
}

#[derive(Debug)]
struct History {
    /// The file as it was last read, whether or not it was good.
    read: Stamp,
    /// Kept until every worker has let go, so that none of them has to free one.
    retired: Vec<Arc<Table>>,
}

/// Tells one state of a file from another. None if it cannot be seen.
type Stamp = Option<(u64, u64, i64, i64)>;

fn stamp(path: &Path) -> Stamp {
    fs::metadata(path).ok().map(|it| (it.ino(), it.size(), it.ctime(), it.ctime_nsec()))
}

impl Live {
    /// Returns the headings that it ignored too.
    pub fn open(path: PathBuf, vocabulary: Vocabulary) -> Result<(Live, Vec<String>), String> {
        let history = Mutex::new(History { read: stamp(&path), retired: Vec::new() });
        let (table, ignored) = read(&path, &vocabulary)?;
        let table = ArcSwap::from_pointee(table);
        Ok((Live { path, vocabulary, table, is_stale: AtomicBool::new(false), history }, ignored))
    }

    pub fn table(&self) -> Arc<Table> {
        self.table.load_full()
    }

    /// The table, unless it is still `held`.
    pub(super) fn newer_than(&self, held: &Arc<Table>) -> Option<Arc<Table>> {
        Some(self.table.load()).filter(|latest| !Arc::ptr_eq(latest, held)).map(Guard::into_inner)
    }

    /// The file has been changed into one that was refused.
    pub fn is_stale(&self) -> bool {
        self.is_stale.load(Relaxed)
    }

    /// Returns the number of rows. After an error the old table stays.
    pub fn reload(&self) -> Result<usize, String> {
        let before = stamp(&self.path);
        let outcome = read(&self.path, &self.vocabulary).and_then(|(table, ignored)| {
            for heading in ignored {
                tracing::warn!("{}: the column {heading:?} is ignored", self.path.display());
            }
            if table.rows == 0 {
                tracing::warn!("{}: this table has no rows", self.path.display());
            }
            let changed = || format!("{} changed while it was read", self.path.display());
            if stamp(&self.path) == before { Ok(table) } else { Err(changed()) }
        });
        self.is_stale.store(outcome.is_err(), Relaxed);
        let mut history = self.history();
        history.read = before;
        let table = Arc::new(outcome?);
        history.retired.push(self.table.swap(table.clone()));
        Ok(table.rows)
    }

    pub fn announce(&self) {
        tracing::info!("read {} rows of {}", self.table().rows, self.path.display());
    }

    fn history(&self) -> std::sync::MutexGuard<'_, History> {
        self.history.lock().expect("nothing panics while it holds this")
    }
}

fn read(path: &Path, vocabulary: &Vocabulary) -> Result<(Table, Vec<String>), String> {
    let loaded = File::open(path).map_err(Fault::from).and_then(|file| load(file, vocabulary));
    loaded.map_err(|Fault { line, what }| match line {
        0 => format!("{}: {what}", path.display()),
        _ => format!("{}:{line}: {what}", path.display()),
    })
}

/// The thread that reloads a table. It ends when this is dropped.
pub struct Watcher(Sender<()>);

impl Watcher {
    pub fn start(live: Arc<Live>) -> io::Result<Watcher> {
        let (orders, inbox) = mpsc::channel();
        thread::Builder::new().name("subscribers".into()).spawn(move || {
            let mut seen = None;
            loop {
                let order = inbox.recv_timeout(PERIOD);
                if order == Err(RecvTimeoutError::Disconnected) {
                    return;
                }
                live.history().retired.retain(|table| Arc::strong_count(table) > 1);
                let now = stamp(&live.path);
                let is_settled = std::mem::replace(&mut seen, now) == now;
                if order.is_ok() || is_settled && now != live.history().read {
                    inbox.try_iter().for_each(drop);
                    match live.reload() {
                        Ok(_) => live.announce(),
                        Err(why) => tracing::warn!("the old subscriber table stays: {why}"),
                    }
                }
            }
        })?;
        Ok(Watcher(orders))
    }

    /// Has the file read now, changed or not.
    pub fn reload(&self) {
        // The thread outlives every sender.
        let _ = self.0.send(());
    }
}
