//! The users of a drill, as `imsplane subscriber add` is told of them.

use anyhow::Result;

use super::Core;
use crate::diameter::REALM;
use crate::drill::seen::Party;
use crate::ims::operator::WHOLE_REGISTRATION;
use crate::rig::Process;
use crate::sip::agent::SIM_KEYS;

/// Has a SIM, and the public identities [`sip`] and [`tel`].
pub struct Subscriber<'a> {
    pub name: Party,
    /// The only S-CSCF with the capability that the user needs.
    pub scscf: Party,
    pub criteria: &'a [Criterion],
}

#[derive(Clone, Copy)]
pub struct Criterion {
    pub priority: u32,
    pub server: Party,
    pub method: &'static str,
    pub case: Option<Case>,
    pub continues_on_retarget: bool,
}

/// TS 29.228 table E.1.
#[derive(Clone, Copy)]
pub enum Case {
    Originating = 0,
    Terminating = 1,
    TerminatingUnregistered = 2,
    OriginatingUnregistered = 3,
}

pub fn sip(user: Party) -> String {
    format!("sip:{user}@{REALM}")
}

/// From the numbers that are kept for fiction, by the user's initial.
pub fn tel(user: Party) -> String {
    format!("tel:+155501{:02}", user.as_bytes()[0] - b'a')
}

/// In the test network, 001/01.
pub fn imsi(user: Party) -> String {
    format!("00101{:010}", user.as_bytes()[0] - b'a')
}

impl Criterion {
    pub const fn register(priority: u32, server: Party) -> Criterion {
        Criterion { priority, server, method: "REGISTER", case: None, continues_on_retarget: false }
    }

    pub const fn invite(priority: u32, case: Case, server: Party) -> Criterion {
        Criterion { method: "INVITE", case: Some(case), ..Criterion::register(priority, server) }
    }

    fn xml(&self, core: &Core) -> String {
        let Criterion { priority, method, .. } = self;
        let trigger = |test| format!("<SPT><Group>0</Group>{test}</SPT>");
        let case = self.case.map(|it| trigger(format!("<SessionCase>{}</SessionCase>", it as u8)));
        format!(
            "<InitialFilterCriteria><Priority>{priority}</Priority>\
             <TriggerPoint><ConditionTypeCNF>0</ConditionTypeCNF>{}{}</TriggerPoint>\
             <ApplicationServer><ServerName>{}</ServerName><DefaultHandling>1</DefaultHandling>\
             {}</ApplicationServer>{}</InitialFilterCriteria>",
            trigger(format!("<Method>{method}</Method>")),
            case.unwrap_or_default(),
            core.name(self.server),
            if self.server.starts_with("cfd") { WHOLE_REGISTRATION } else { "" },
            if self.continues_on_retarget {
                "<Extension><ContinueOnRetarget/></Extension>"
            } else {
                ""
            }
        )
    }
}

impl Core<'_> {
    pub fn add(&mut self, Subscriber { name, scscf, criteria }: Subscriber) -> Result<()> {
        let (number, capability) = (tel(name).replace("tel:", ""), self.capability(scscf));
        let mut flags =
            format!("--imsi {} --msisdn {number} --mandatory-capability {capability}", imsi(name));
        if !criteria.is_empty() {
            let criteria = String::from_iter(criteria.iter().map(|it| it.xml(self)));
            let profile = format!("<ServiceProfile>{criteria}</ServiceProfile>");
            flags += &format!(" --profile {}", self.file(&profile)?);
        }
        self.add_sim(name, &flags)
    }

    /// A private identity. `flags` are those of `imsplane subscriber add`.
    pub fn add_sim(&mut self, name: Party, flags: &str) -> Result<()> {
        let (config, [k, opc]) = (self.config(self.named("hss")[0]), SIM_KEYS);
        let file = self.file(&config)?;
        Process::command(&format!(
            "subscriber add {file} {name} --k {k:032x} --opc {opc:032x} {flags}"
        ))
    }

    /// Adds the user, and registers their phone through the first P-CSCF.
    pub fn add_registered(&mut self, subscriber: Subscriber) -> Result<()> {
        let name = subscriber.name;
        self.add(subscriber)?;
        self.start_phone(name, &self.named("pcscf")[..1], "")?;
        self.register(name)
    }
}
