//! An empty store of either kind. PostgreSQL is a cluster of the test's own, on a Unix socket.

#![allow(dead_code, reason = "each test binary uses its own part of this")]

use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use nix::sys::signal::{Signal, kill};
use nix::unistd::{Pid, Uid, User};
use tempfile::TempDir;

use crate::needs;

pub const PASSWORD: &str = "hunter2hunter2";

/// Makes two tests of each function that takes a [`Store`].
macro_rules! on_both_stores {
    ($($name:ident),* $(,)?) => {$(
        mod $name {
            #[test]
            fn on_sqlite() {
                super::$name(super::Store::sqlite());
            }

            #[test]
            fn on_postgres() {
                super::Store::postgres().into_iter().for_each(super::$name);
            }
        }
    )*};
}
pub(crate) use on_both_stores;

pub struct Store {
    /// The value of `store` in `[hss]`.
    pub location: String,
    /// For the test's own files too.
    pub directory: TempDir,
}

/// Keeps others from writing while it lives.
pub enum Lock {
    Sqlite(rusqlite::Connection),
    Postgres(Child),
}

impl Store {
    pub fn sqlite() -> Store {
        let directory = tempfile::tempdir().unwrap();
        Store { location: directory.path().join("store.db").display().to_string(), directory }
    }

    /// In a cluster that the tests of this process share.
    pub fn postgres() -> Option<Store> {
        static SHARED: OnceLock<Option<Cluster>> = OnceLock::new();
        programs()?;
        SHARED.get_or_init(Cluster::new).as_ref().map(Cluster::store)
    }

    /// Another of the same kind.
    pub fn another(&self) -> Store {
        if self.is_postgres() { Store::postgres().unwrap() } else { Store::sqlite() }
    }

    pub fn is_postgres(&self) -> bool {
        self.location.starts_with("postgres:")
    }

    /// Returns its path.
    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        let path = self.directory.path().join(name);
        std::fs::write(&path, content).unwrap();
        path.display().to_string()
    }

    pub fn sql(&self, sql: &str) {
        match self.is_postgres() {
            true => succeed(psql(&self.location).args(["-c", sql])),
            false => {
                rusqlite::Connection::open(&self.location).unwrap().execute_batch(sql).unwrap()
            }
        }
    }

    pub fn lock(&self) -> Lock {
        if !self.is_postgres() {
            let connection = rusqlite::Connection::open(&self.location).unwrap();
            connection.execute_batch("BEGIN IMMEDIATE").unwrap();
            return Lock::Sqlite(connection);
        }
        let mut child =
            psql(&self.location).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
        let script = b"BEGIN; LOCK subscriptions IN EXCLUSIVE MODE; SELECT 'locked';\n";
        child.stdin.as_mut().unwrap().write_all(script).unwrap();
        let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
        assert_eq!(lines.next().unwrap().unwrap(), "locked");
        Lock::Postgres(child)
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Lock::Postgres(psql) = self {
            let _ = psql.wait();
        }
    }
}

pub struct Cluster {
    directory: PathBuf,
    /// Stops and removes the cluster when its input ends, however this process does.
    janitor: Child,
}

impl Cluster {
    pub fn new() -> Option<Cluster> {
        let (programs, directory) = (programs()?, tempfile::tempdir().unwrap().keep());
        std::fs::write(directory.join("password"), PASSWORD).unwrap();
        if let Some(owner) = owner() {
            std::os::unix::fs::chown(&directory, Some(owner.uid.as_raw()), None).unwrap();
        }
        let script = r#"read _; kill -CONT "$(head -1 data/postmaster.pid)"
            "$0/pg_ctl" stop -D data -m immediate; rm -r "$PWD""#;
        let mut janitor = as_owner(Path::new("/bin/sh"), &directory);
        janitor.args(["-c", script]).arg(&programs).process_group(0).stdin(Stdio::piped());
        let janitor = janitor.stdout(Stdio::null()).stderr(Stdio::null()).spawn().unwrap();
        let cluster = Cluster { directory, janitor };
        cluster.run(
            "initdb",
            "-D data -U imsplane -A password --pwfile password -N -E UTF8 --no-locale",
        );
        cluster.start();
        Some(cluster)
    }

    pub fn start(&self) {
        let settings = format!(
            "listen_addresses = ''\nunix_socket_directories = '{}'\nfsync = off\nshared_buffers = 16MB",
            self.directory.display()
        );
        std::fs::write(self.directory.join("data/postgresql.auto.conf"), settings).unwrap();
        self.run("pg_ctl", "start -D data -l log -t 120");
    }

    /// From now on it listens on 127.0.0.1 too, with these files for TLS.
    pub fn secure(&self, certificate: &Path, key: &Path) {
        for (from, name) in [(certificate, "server.crt"), (key, "server.key")] {
            let to = self.directory.join("data").join(name);
            std::fs::copy(from, &to).unwrap();
            std::fs::set_permissions(&to, PermissionsExt::from_mode(0o600)).unwrap();
            std::os::unix::fs::chown(to, owner().map(|it| it.uid.as_raw()), None).unwrap();
        }
        self.run("pg_ctl", "restart -D data -l log -t 120 -o -lh127.0.0.1");
    }

    /// With no checkpoint, so that it must recover.
    pub fn crash(&self) {
        self.run("pg_ctl", "stop -D data -m immediate -t 120");
    }

    /// Stops the server's processes where they are, for as long as `meanwhile` runs.
    pub fn hang(&self, meanwhile: impl FnOnce()) {
        let file = std::fs::read_to_string(self.directory.join("data/postmaster.pid")).unwrap();
        let server = file.lines().next().unwrap();
        let signal = |id: &str, signal| _ = kill(Pid::from_raw(id.parse().unwrap()), signal);
        // First, so that it starts no more.
        signal(server, Signal::SIGSTOP);
        let children = Command::new("ps").args(["-o", "pid=", "--ppid", server]).output().unwrap();
        let children = str::from_utf8(&children.stdout).unwrap().split_whitespace();
        children.clone().for_each(|id| signal(id, Signal::SIGSTOP));
        meanwhile();
        children.chain([server]).for_each(|id| signal(id, Signal::SIGCONT));
    }

    pub fn store(&self) -> Store {
        static NEXT: AtomicU32 = AtomicU32::new(0);
        let name = format!("test{}", NEXT.fetch_add(1, Relaxed));
        succeed(psql(&self.url("postgres")).args(["-c", &format!("CREATE DATABASE {name}")]));
        Store { location: self.url(&name), directory: tempfile::tempdir().unwrap() }
    }

    fn url(&self, database: &str) -> String {
        let socket = self.directory.display().to_string().replace('/', "%2F");
        format!("postgres://imsplane:{PASSWORD}@{socket}/{database}")
    }

    fn run(&self, program: &str, words: &str) {
        succeed(
            as_owner(&programs().unwrap().join(program), &self.directory).args(words.split(' ')),
        );
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = self.janitor.wait();
    }
}

/// Debian keeps them off the path.
fn programs() -> Option<PathBuf> {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let path = std::env::var_os("PATH").unwrap_or_default();
    let mut places = versions.map(|it| it.path().join("bin")).chain(std::env::split_paths(&path));
    let found = places.find(|it| it.join("initdb").is_file());
    needs::that(found.is_some(), "PostgreSQL");
    found
}

/// The server will not run as root.
fn owner() -> Option<User> {
    Uid::effective().is_root().then(|| User::from_name("nobody").unwrap().unwrap())
}

fn as_owner(program: &Path, directory: &Path) -> Command {
    let mut command = Command::new(program);
    if let Some(owner) = owner() {
        command.uid(owner.uid.as_raw()).gid(owner.gid.as_raw());
    }
    command.current_dir(directory);
    command
}

fn psql(url: &str) -> Command {
    let mut psql = Command::new(programs().unwrap().join("psql"));
    psql.args(["-XqAt", "-v", "ON_ERROR_STOP=1", url]);
    psql
}

fn succeed(command: &mut Command) {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
}
