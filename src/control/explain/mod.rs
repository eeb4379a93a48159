//! `imsplane ifc explain`: which application servers a request would visit, and why.

mod guess;
mod pasted;

use std::fmt::Write as _;
use std::fs::File;
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};

use clap::builder::PossibleValue;
use clap::{Args, Subcommand, ValueEnum};

use self::guess::Circumstances;
use crate::ims::ifc::explain::{Explanation, printable};
use crate::ims::ifc::{RegistrationType, SessionCase, Subject, UriReading};
use crate::ims::profile::{Compiler, SharedSets};
use crate::wire::sip::{Fields, Message, Method, Request};

/// Above the limits of both formats, which then say what theirs are.
const MAX_FILE: u64 = 2 << 20;

#[derive(Subcommand)]
pub enum Command {
    /// Show, trigger by trigger, which application servers a request would visit and why
    Explain(Explain),
}

#[derive(Args)]
pub struct Explain {
    /// The user's profile: the IMSSubscription XML that the HSS sends
    profile: PathBuf,
    /// A SIP request, as captured or pasted; - for standard input
    message: PathBuf,
    /// The session case, by name or by its number in a profile [default: as the request suggests]
    #[arg(long)]
    case: Option<SessionCase>,
    /// The served user: an identity of the profile [default: as the request suggests]
    #[arg(long, value_name = "URI")]
    user: Option<String>,
    /// The served user is not registered
    #[arg(long)]
    unregistered: bool,
    /// What a REGISTER does [default: removal if it expires at once, else initial]
    #[arg(long, value_name = "TYPE")]
    registration: Option<RegistrationType>,
    /// A set of criteria that the profile names by SharedIFCSetID. May be repeated
    #[arg(long, value_name = "ID=FILE", value_parser = parse_shared_set)]
    shared_ifc: Vec<(u32, PathBuf)>,
    /// What a Request-URI trigger is matched against
    #[arg(long, value_name = "PART", default_value = "host")]
    request_uri_trigger: UriReading,
}

impl Command {
    pub fn run(self) -> Result<(), String> {
        let Command::Explain(explain) = self;
        let report = explain.report().map_err(|why| format!("error: {why}"))?;
        // A reader such as `head` may have gone.
        let _ = io::stdout().write_all(report.as_bytes());
        Ok(())
    }
}

impl Explain {
    fn report(&self) -> Result<String, String> {
        let mut sets = SharedSets::default();
        for (id, file) in &self.shared_ifc {
            sets.insert(*id, &read(file)?).map_err(|why| about(file, why))?;
        }
        let compiled = Compiler::new(self.request_uri_trigger, sets).compile(&read(&self.profile)?);
        let (profile, problems) = compiled.map_err(|why| about(&self.profile, why))?;

        let (bytes, repairs) =
            pasted::restore(&read(&self.message)?).map_err(|why| about(&self.message, why))?;
        let message = Message::from_datagram(&bytes)
            .ok_or_else(|| about(&self.message, "this is not SIP"))?;
        let request = Request::check(&message).map_err(|status| {
            about(
                &self.message,
                format!("the S-CSCF would answer {} {}", status.code, status.reason),
            )
        })?;
        let fields = Fields::of(&message);
        let Circumstances { case, user, is_registered, registration } =
            Circumstances::guess(self, &profile, &request, &fields)?;
        let subject = Subject {
            request: &request,
            fields: &fields,
            case: case.value,
            is_registered,
            registration: registration.as_ref().map(|it| it.value),
        };
        let explanation = Explanation { criteria: user.value.criteria, subject: &subject };

        let mut out = String::new();
        let mut row = |name: &str, text: String| {
            let _ = writeln!(out, "{name:14}{}", printable(text.as_bytes()));
        };
        row(
            "Request",
            format!("{} {}", printable(request.method_name), printable(request.uri.text)),
        );
        row("Session case", format!("{} ({})", case.value.name(), case.reason));
        let state = if is_registered { "registered" } else { "unregistered" };
        row("Served user", format!("{}, {state} ({})", user.value.uri, user.reason));
        if let Some(it) = &registration {
            row("Registration", format!("{} ({})", it.value.name(), it.reason));
        }
        let reading = match self.request_uri_trigger {
            UriReading::Host => "its host or number (--request-uri-trigger host)",
            UriReading::Whole => "all of it (--request-uri-trigger whole)",
        };
        row("Request-URI", format!("triggers see {reading}"));
        repairs.into_iter().for_each(|repair| row("Note", repair));
        problems.iter().for_each(|problem| row("Warning", problem.to_string()));

        let _ = writeln!(out, "{explanation}");
        out.push_str(&conclusion(&explanation, user.value.is_barred));
        Ok(out)
    }
}

fn conclusion(explanation: &Explanation<'_>, is_barred: bool) -> String {
    let Subject { request, registration, .. } = explanation.subject;
    let is_register = request.method_name == b"REGISTER";
    let exemption = match request.method {
        Method::Ack | Method::Cancel => Some("an ACK or a CANCEL follows its INVITE"),
        _ if is_register => {
            registration.is_none().then_some("a REGISTER with no Contact changes nothing")
        }
        _ if request.to_tag.is_some() => Some("a request in a dialog follows the dialog's route"),
        _ => is_barred.then_some("the served user's identity is barred, so the request is refused"),
    };
    if let Some(why) = exemption {
        return format!("The criteria are not applied: {why}.\n");
    }
    let lines = (1..).zip(explanation.matches());
    let lines: String =
        lines.map(|(n, at)| format!("  {n}. {}\n", explanation.criteria[at].server_name)).collect();
    match (lines.is_empty(), is_register) {
        (true, _) => "It visits no application server.\n".to_owned(),
        (false, true) => format!("A third-party REGISTER goes to:\n{lines}"),
        (false, false) => format!("It visits, if each server returns it unchanged:\n{lines}"),
    }
}

fn read(file: &Path) -> Result<Vec<u8>, String> {
    let mut bytes = Vec::new();
    let outcome = match file == Path::new("-") {
        true => io::stdin().take(MAX_FILE).read_to_end(&mut bytes),
        false => File::open(file).and_then(|it| it.take(MAX_FILE).read_to_end(&mut bytes)),
    };
    outcome.map(|_| bytes).map_err(|error| format!("cannot read {}: {error}", file.display()))
}

fn about(file: &Path, why: impl std::fmt::Display) -> String {
    format!("{}: {why}", file.display())
}

fn parse_shared_set(text: &str) -> Result<(u32, PathBuf), &'static str> {
    let parsed = text.split_once('=').and_then(|(id, file)| Some((id.parse().ok()?, file.into())));
    parsed.ok_or("expected a number and a file, such as 1=common.xml")
}

const NUMBERS: [&str; 5] = ["0", "1", "2", "3", "4"];

impl ValueEnum for SessionCase {
    fn value_variants<'a>() -> &'a [Self] {
        &SessionCase::ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name()).alias(NUMBERS[*self as usize]))
    }
}

impl ValueEnum for RegistrationType {
    fn value_variants<'a>() -> &'a [Self] {
        &RegistrationType::ALL
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(self.name()).alias(NUMBERS[*self as usize]))
    }
}

impl ValueEnum for UriReading {
    fn value_variants<'a>() -> &'a [Self] {
        &[UriReading::Host, UriReading::Whole]
    }

    fn to_possible_value(&self) -> Option<PossibleValue> {
        Some(PossibleValue::new(if *self == UriReading::Host { "host" } else { "whole" }))
    }
}
