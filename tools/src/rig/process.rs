//! A child process and what it prints.

use std::io::{self, BufRead, BufReader, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{self, Receiver};
use std::thread;

use anyhow::{Context, Result, anyhow};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::{PATIENCE, READY};

/// Lines beyond this many unread ones are dropped, so that a chatty child never blocks.
const BACKLOG: usize = 4096;
const LINES_SHOWN: usize = 15;

/// A copy of this executable in one of the roles of [`super::child`]. It is killed when dropped,
/// and when the thread that started it ends for any reason.
pub struct Process {
    name: String,
    child: Child,
    output: Receiver<String>,
    lines: Vec<Line>,
}

struct Line {
    text: String,
    awaited: bool,
}

impl Process {
    /// Starts a role, given as words without spaces in them.
    pub fn start(name: &str, role: &str) -> Result<Process> {
        Process::start_with(name, role.split_whitespace())
    }

    pub fn start_with<'a>(name: &str, role: impl IntoIterator<Item = &'a str>) -> Result<Process> {
        let (reader, writer) = io::pipe()?;
        let child = Command::new(std::env::current_exe()?)
            .args(["child", &std::process::id().to_string()])
            .args(role)
            .env("NO_COLOR", "1")
            .stdin(Stdio::piped())
            .stdout(writer.try_clone()?)
            .stderr(writer)
            .process_group(0)
            .spawn()
            .with_context(|| format!("cannot start {name}"))?;
        let (sender, output) = mpsc::sync_channel(BACKLOG);
        thread::spawn(move || {
            for line in BufReader::new(reader).split(b'\n').map_while(Result::ok) {
                let _ = sender.try_send(String::from_utf8_lossy(&line).into_owned());
            }
        });
        Ok(Process { name: name.to_owned(), child, output, lines: Vec::new() })
    }

    /// Starts a role and waits until it says that it is ready.
    pub fn ready(name: &str, role: &str) -> Result<Process> {
        let mut process = Process::start(name, role)?;
        process.wait_for(READY)?;
        Ok(process)
    }

    /// `imsplane run` with this configuration, once it is ready.
    pub fn node(name: &str, config: &str) -> Result<Process> {
        let mut node = Process::start(name, "node run /dev/stdin")?;
        node.tell(config.as_bytes())?;
        drop(node.child.stdin.take());
        node.wait_for("INFO ready")?;
        Ok(node)
    }

    /// Runs the `imsplane` command to its end, which must be a success.
    pub fn command(words: &str) -> Result<()> {
        let mut process = Process::start("imsplane", &format!("node {words}"))?;
        // Its output ends when it does.
        while let Ok(text) = process.output.recv_timeout(PATIENCE) {
            process.lines.push(Line { text, awaited: false });
        }
        let status = super::wait_for(words, || Ok(process.child.try_wait()?))?;
        status.success().then_some(()).ok_or_else(|| process.failure(&format!("{words} failed")))
    }

    /// Writes to its standard input.
    pub fn tell(&mut self, bytes: &[u8]) -> Result<()> {
        let input = self.child.stdin.as_mut().context("a node takes no orders")?;
        input.write_all(bytes).map_err(|error| self.failure(&format!("is not listening: {error}")))
    }

    /// Returns the first line that holds `text` and that no earlier call has returned.
    pub fn wait_for(&mut self, text: &str) -> Result<String> {
        let deadline = std::time::Instant::now() + PATIENCE;
        loop {
            let wanted = |line: &&mut Line| !line.awaited && line.text.contains(text);
            if let Some(line) = self.lines.iter_mut().find(wanted) {
                line.awaited = true;
                return Ok(line.text.clone());
            }
            let left = deadline.saturating_duration_since(std::time::Instant::now());
            match self.output.recv_timeout(left) {
                Ok(text) if !left.is_zero() => self.lines.push(Line { text, awaited: false }),
                _ => return Err(self.failure(&format!("did not print {text:?}"))),
            }
        }
    }

    /// Every line so far.
    pub fn printed(&mut self) -> Vec<String> {
        self.lines.extend(self.output.try_iter().map(|text| Line { text, awaited: false }));
        self.lines.iter().map(|line| line.text.clone()).collect()
    }

    /// Its name and the last lines that it printed.
    pub fn last_words(&mut self) -> String {
        let lines = self.printed();
        let last = &lines[lines.len().saturating_sub(LINES_SHOWN)..];
        last.iter().map(|line| format!("\n  {}| {line}", self.name)).collect()
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        let group = Pid::from_raw(self.child.id().cast_signed());
        killpg(group, signal).with_context(|| format!("cannot send {signal} to {}", self.name))
    }

    /// In bytes.
    pub fn resident(&self) -> Result<u64> {
        self.bytes_of("VmRSS:")
    }

    /// The same without its program, which the kernel reads in and drops as it likes.
    pub fn resident_data(&self) -> Result<u64> {
        self.bytes_of("RssAnon:")
    }

    fn bytes_of(&self, field: &str) -> Result<u64> {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.child.id()))?;
        let line = status.lines().find_map(|line| line.strip_prefix(field)?.strip_suffix("kB"));
        Ok(line.with_context(|| format!("{} has ended", self.name))?.trim().parse::<u64>()? << 10)
    }

    pub fn descriptors(&self) -> Result<u64> {
        let open = std::fs::read_dir(format!("/proc/{}/fd", self.child.id()));
        Ok(open.with_context(|| format!("{} has ended", self.name))?.count() as u64)
    }

    /// The time that all its threads have run, in the kernel too.
    pub fn cpu_time(&self) -> Result<std::time::Duration> {
        let clock = nix::time::clock_getcpuclockid(Pid::from_raw(self.child.id().cast_signed()));
        Ok(clock
            .and_then(|it| it.now())
            .with_context(|| format!("{} has ended", self.name))?
            .into())
    }

    /// The time that it has run outside the kernel, as sampled by the scheduler's ticks.
    pub fn user_time(&self) -> Result<std::time::Duration> {
        let stat = std::fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
        let ticks = stat.rsplit(") ").next().and_then(|fields| fields.split(' ').nth(11));
        Ok(std::time::Duration::from_millis(
            10 * ticks.context("stat has no utime")?.parse::<u64>()?,
        ))
    }

    /// Waits for it to end, however long its work takes.
    pub fn succeed(mut self) -> Result<()> {
        if self.child.wait()?.success() {
            return Ok(());
        }
        self.lines.extend(self.output.iter().map(|text| Line { text, awaited: false }));
        Err(self.failure("failed"))
    }

    pub fn has_ended(&mut self) -> bool {
        !matches!(self.child.try_wait(), Ok(None))
    }

    fn failure(&mut self, what: &str) -> anyhow::Error {
        let last_words = self.last_words();
        anyhow!("{} {what}{last_words}", self.name)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Once it has been reaped, its id may be someone else's.
        if !self.has_ended() {
            let _ = self.signal(Signal::SIGKILL);
            let _ = self.child.wait();
        }
    }
}
