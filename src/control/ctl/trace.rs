//! `imsplane ctl trace`: one user's messages, from one node or from several.

mod merge;
mod output;

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread::sleep;
use std::time::Duration;

use clap::Args;
use merge::Merger;
use output::Output;
use signal_hook::consts::{SIGINT, SIGTERM};
use signal_hook::flag;

use super::client::{Client, Error};
use super::{Ctl, Outcome, Way, print};
use crate::trace::api::{Batch, End, MAX_IDENTITIES, NewTrace, Started};

const POLL: Duration = Duration::from_millis(100);

#[derive(Args)]
pub struct Trace {
    /// An IMSI, a number, a SIP or tel URI, or a private identity. Repeat it for more of them
    #[arg(long, value_name = "ID", required = true)]
    user: Vec<String>,
    /// Write pcapng to this file, or to standard output for `-`, and draw no ladder
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Trace there too: the admin address of a node with the same token, or a node's .toml file
    #[arg(long, value_name = "NODE")]
    also: Vec<String>,
    /// End after this long
    #[arg(long = "for", value_name = "TIME", default_value = "10m", value_parser = humantime::parse_duration)]
    span: Duration,
    /// End after this many messages from one node
    #[arg(long, value_name = "COUNT", default_value_t = NewTrace::default_max_messages())]
    max_messages: usize,
}

/// One node's part. It is stopped when this is dropped.
struct Source<'a> {
    client: &'a Client,
    path: String,
    dropped: u64,
    is_over: bool,
}

impl Ctl {
    pub(super) fn trace(&self, trace: Trace) -> Result<Outcome, Error> {
        let others = trace.also.iter().map(|node| match node.ends_with(".toml") {
            true => Client::new(Way { admin: None, token_file: None, config: Some(node.into()) }),
            false => self.client.beside(node),
        });
        let others = others.collect::<Result<Vec<_>, _>>()?;
        let clients = Vec::from_iter([&self.client].into_iter().chain(&others));
        let is_interrupted = catch_signals();

        let seconds = trace.span.as_secs().saturating_add((trace.span.subsec_nanos() > 0).into());
        let mut new = NewTrace { user: trace.user, seconds, max_messages: trace.max_messages };
        let sources = clients.iter().map(|client| Source::start(client, &mut new));
        let mut sources = sources.collect::<Result<Vec<_>, _>>()?;
        let nodes = Vec::from_iter(clients.iter().map(|client| client.address()));
        let mut output = Output::open(trace.output.as_deref(), &nodes, self.printer.json)?;
        print::aside(&format!("tracing {}: Ctrl-C ends it", new.user.join(", ")));

        let (mut merger, mut count, mut is_short) = (Merger::new(nodes.len()), 0, false);
        loop {
            let is_last = is_interrupted.load(Relaxed);
            for (node, source) in sources.iter_mut().enumerate().filter(|(_, it)| !it.is_over) {
                match source.take() {
                    Ok(batch) => {
                        batch.messages.iter().for_each(|it| output.learn_names(node, it));
                        merger.add(node, batch.messages);
                    }
                    Err(error) if nodes.len() == 1 => return Err(error),
                    // The others may have most to tell just when one node has failed.
                    Err(error) => {
                        print::aside(&format!(
                            "warning: {}: {}",
                            nodes[node], error.failure.message
                        ));
                        is_short = true;
                    }
                }
            }
            let is_last = is_last || sources.iter().all(|source| source.is_over);
            let messages = merger.release(is_last);
            count += messages.len();
            if !output.write(&messages)? || is_last {
                break;
            }
            sleep(POLL);
        }
        let dropped: u64 = sources.iter().map(|source| source.dropped).sum();
        print::aside(&format!("{count} messages, and {dropped} dropped from the trace"));
        Ok(match is_short || dropped > 0 {
            _ if is_interrupted.load(Relaxed) => Outcome::Interrupted,
            true => Outcome::FellShort,
            false => Outcome::Done,
        })
    }
}

impl Source<'_> {
    /// What this node knows the user as is added to `new`, for the nodes after it.
    fn start<'a>(client: &'a Client, new: &mut NewTrace) -> Result<Source<'a>, Error> {
        let Started { id, aliases, warning } = client.post("/v1/traces", Some(new))?;
        warning.inspect(|warning| print::aside(&format!("warning: {warning}")));
        let is_usable = |it: &String| NewTrace::of(vec![it.clone()]).check().is_ok();
        new.user.extend(aliases.into_iter().filter(is_usable));
        new.user.truncate(MAX_IDENTITIES);
        Ok(Source { client, path: format!("/v1/traces/{id}"), dropped: 0, is_over: false })
    }

    fn take(&mut self) -> Result<Batch, Error> {
        let batch = self.client.post(&format!("{}/take", self.path), None::<&()>);
        let batch: Batch = batch.inspect_err(|_| self.is_over = true)?;
        let node = self.client.address();
        if batch.dropped > self.dropped {
            let count = batch.dropped - std::mem::replace(&mut self.dropped, batch.dropped);
            print::aside(&format!("warning: {node}: {count} messages came too fast to be traced"));
        }
        match batch.end {
            Some(End::Time) => print::aside(&format!("{node}: the time of --for is up")),
            Some(End::MaxMessages) => print::aside(&format!("{node}: --max-messages is reached")),
            None => {}
        }
        self.is_over = batch.end.is_some();
        Ok(batch)
    }
}

impl Drop for Source<'_> {
    fn drop(&mut self) {
        if !self.is_over {
            // Failing that, it ends for our silence.
            let _ = self.client.delete(&self.path);
        }
    }
}

/// A second signal ends the process at once.
fn catch_signals() -> Arc<AtomicBool> {
    let caught = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        // Should this fail, the signal only loses the last few messages.
        let _ = flag::register_conditional_shutdown(
            signal,
            Outcome::Interrupted as i32,
            caught.clone(),
        )
        .and_then(|_| flag::register(signal, caught.clone()));
    }
    caught
}
