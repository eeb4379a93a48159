//! Where a trace goes: a pcapng file, lines of JSON, or a ladder that grows as parties appear.

use std::collections::HashMap;
use std::fs::OpenOptions;
use std::io::{self, BufWriter, ErrorKind, IsTerminal, Write};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Duration;

use pcap_file::PcapError;

use crate::control::admin::bodies::Failure;
use crate::control::ctl::client::Error;
use crate::control::ctl::print;
use crate::trace::api::{Protocol, Traced};
use crate::trace::ladder::Ladder;
use crate::trace::{caption, pcapng};
use crate::wire::{diameter, sip};

/// At one more, the ladder starts afresh.
const MAX_PARTIES: usize = 12;
const MAX_NAMES: usize = 4096;
const NARROWEST: usize = 12;
const LONGEST_DETAILS: usize = 80;
const HEADING_EVERY: usize = 40;

pub enum Output {
    Pcapng(pcapng::Writer<BufWriter<Box<dyn Write>>>),
    Json(Vec<String>),
    Ladder(Drawing),
}

#[derive(Default)]
pub struct Drawing {
    has_several_nodes: bool,
    /// What each node has said of its own addresses.
    names: HashMap<(Protocol, SocketAddr), String>,
    parties: Vec<String>,
    start: Option<Duration>,
    rows_until_heading: usize,
}

impl Output {
    pub fn open(file: Option<&Path>, nodes: &[&str], is_json: bool) -> Result<Output, Error> {
        let out: Box<dyn Write> = match file {
            None if is_json => {
                return Ok(Output::Json(nodes.iter().map(|&it| it.into()).collect()));
            }
            None => {
                let has_several_nodes = nodes.len() > 1;
                return Ok(Output::Ladder(Drawing { has_several_nodes, ..Drawing::default() }));
            }
            Some(file) if file != "-" => {
                // It tells whom a person has called, and what they wrote.
                let made = OpenOptions::new()
                    .write(true)
                    .create(true)
                    .truncate(true)
                    .mode(0o600)
                    .open(file);
                Box::new(made.map_err(|why| failure(format!("{}: {why}", file.display())))?)
            }
            Some(_) if io::stdout().is_terminal() => {
                return Err(failure("pcapng to a terminal: name a file, or use a pipe".into()));
            }
            Some(_) => Box::new(io::stdout()),
        };
        let writer = pcapng::Writer::new(BufWriter::new(out), nodes.iter().copied());
        writer.map(Output::Pcapng).map_err(|why| failure(format!("the trace: {why}")))
    }

    /// Before a message is written, so that its other end has a name by then.
    pub fn learn_names(&mut self, node: usize, message: &Traced) {
        let Output::Ladder(Drawing { names, has_several_nodes, .. }) = self else { return };
        if names.len() >= MAX_NAMES {
            names.clear();
        }
        for (at, role) in [(message.from, &message.from_role), (message.to, &message.to_role)] {
            let Some(role) = role else { continue };
            let name =
                if *has_several_nodes { format!("{role}/{}", node + 1) } else { role.clone() };
            names.insert((message.protocol, at), name);
        }
    }

    /// False if the reader, such as `head`, has gone.
    pub fn write(&mut self, messages: &[(usize, Traced)]) -> Result<bool, Error> {
        let written = match self {
            Output::Pcapng(writer) => {
                let all = messages.iter().try_for_each(|(node, it)| writer.write(*node, it));
                all.and_then(|()| writer.flush()).map_err(|error| match error {
                    PcapError::IoError(error) => error,
                    other => io::Error::other(other),
                })
            }
            Output::Json(nodes) => print::lines(messages.iter().map(|(node, message)| {
                let mut json = serde_json::to_value(message).expect("it is plain data");
                json["node"] = nodes[*node].as_str().into();
                json.to_string()
            })),
            Output::Ladder(drawing) => print::lines(drawing.draw(messages).into_iter()),
        };
        match written {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
            written => written.map(|()| true).map_err(|why| failure(format!("the trace: {why}"))),
        }
    }
}

impl Drawing {
    fn draw(&mut self, messages: &[(usize, Traced)]) -> Vec<String> {
        // One heading then does for all who appear in this batch.
        for name in Vec::from_iter(messages.iter().flat_map(|(_, message)| self.ends(message))) {
            if self.parties.len() < MAX_PARTIES {
                self.seat(name);
            }
        }
        messages.iter().flat_map(|(_, message)| self.add(message)).collect()
    }

    fn ends(&self, message: &Traced) -> [String; 2] {
        [(&message.from_role, message.from), (&message.to_role, message.to)].map(|(role, at)| {
            let own = role.as_ref().filter(|_| !self.has_several_nodes);
            own.or(self.names.get(&(message.protocol, at)))
                .cloned()
                .unwrap_or_else(|| at.to_string())
        })
    }

    fn seat(&mut self, name: String) -> usize {
        self.parties.iter().position(|it| *it == name).unwrap_or_else(|| {
            self.parties.push(name);
            self.rows_until_heading = 0;
            self.parties.len() - 1
        })
    }

    fn add(&mut self, message: &Traced) -> Vec<String> {
        let ends = self.ends(message);
        let new = ends.iter().filter(|name| !self.parties.contains(name)).count();
        if self.parties.len() + new > MAX_PARTIES {
            self.parties.clear();
        }
        let ends = ends.map(|name| self.seat(name));
        let span = self.parties.iter().map(|name| name.len() + 1).fold(NARROWEST, usize::max);
        let ladder = Ladder::new(&self.parties, span, *self.start.get_or_insert(message.at()));
        let mut lines = Vec::new();
        if self.rows_until_heading == 0 {
            lines.push(ladder.heading());
            self.rows_until_heading = HEADING_EVERY;
        }
        self.rows_until_heading -= 1;
        let (label, details) = caption(message).unwrap_or(("malformed".into(), String::new()));
        let details = &details[..details.floor_char_boundary(LONGEST_DETAILS)];
        lines.push(ladder.arrow(message.at(), ends, &label, details));
        lines
    }
}

fn caption(message: &Traced) -> Option<(String, String)> {
    if message.protocol == Protocol::Diameter {
        let message = diameter::Message::first(&message.data).ok()??;
        return Some((caption::diameter_label(message), caption::diameter_details(message)));
    }
    let message = sip::Message::from_datagram(&message.data)?;
    let details = match (message.flaw, message.start_line, message.cseq()) {
        (Some(flaw), ..) => format!("malformed: {}", flaw.status().reason),
        (_, sip::StartLine::Response { .. }, Some(cseq)) => {
            format!("to {}", String::from_utf8_lossy(cseq.method))
        }
        _ => caption::sip_details(&message),
    };
    Some((caption::sip_label(&message), details))
}

fn failure(what: String) -> Error {
    let failure = Failure { error: "output".into(), message: format!("cannot write {what}") };
    Error { failure, is_passing: false }
}
