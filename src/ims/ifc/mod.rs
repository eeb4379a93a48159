//! Initial filter criteria: which application servers a request visits (TS 29.228 annexes B and F).

pub(crate) mod explain;
mod header;
mod literal;
mod pattern;
mod point;
mod sdp;
mod trigger;

use std::ops::Deref;
use std::sync::Arc;

use serde::Deserialize;

pub(super) use self::pattern::{Case, Pattern};
pub(super) use self::point::{MAX_TRIGGERS, TriggerPoint};
use self::point::{Occasion, Occasions};
pub(super) use self::trigger::{Test, Trigger};
use crate::wire::sip::{Fields, Request};

/// A request, and what the S-CSCF knows about it.
#[derive(Clone, Copy, Debug)]
pub struct Subject<'a> {
    pub request: &'a Request<'a>,
    pub fields: &'a Fields<'a>,
    pub case: SessionCase,
    /// Which part of the profile applies.
    pub is_registered: bool,
    /// What a REGISTER does.
    pub registration: Option<RegistrationType>,
}

/// In the order of their numbers in a profile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SessionCase {
    Originating,
    Terminating,
    TerminatingUnregistered,
    OriginatingUnregistered,
    /// Originating, for the user whose call was diverted.
    Diverted,
}

impl SessionCase {
    pub const ALL: [SessionCase; 5] = [
        SessionCase::Originating,
        SessionCase::Terminating,
        SessionCase::TerminatingUnregistered,
        SessionCase::OriginatingUnregistered,
        SessionCase::Diverted,
    ];
}

/// In the order of their numbers in a profile.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RegistrationType {
    Initial,
    Refresh,
    Removal,
}

impl RegistrationType {
    pub const ALL: [RegistrationType; 3] =
        [RegistrationType::Initial, RegistrationType::Refresh, RegistrationType::Removal];
}

/// What happens to a request when its application server cannot be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DefaultHandling {
    Continue,
    Terminate,
}

/// What a Request-URI trigger is matched against.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum UriReading {
    /// The host and port of a SIP URI, or the number of a tel URI, as annex F says.
    #[default]
    Host,
    /// All of it, as Kamailio does.
    Whole,
}

#[derive(Clone, Debug)]
pub struct Criterion {
    pub priority: u32,
    /// A SIP URI that is safe between angle brackets.
    pub server_name: Box<str>,
    pub handling: DefaultHandling,
    pub service_info: Option<Box<str>>,
    pub includes_register_request: bool,
    pub includes_register_response: bool,
    pub continues_on_retarget: bool,
    /// The profile part: only for a user who is registered, or only for one who is not.
    pub(super) if_registered: Option<bool>,
    /// Without one, every request matches.
    pub(super) point: Option<Arc<TriggerPoint>>,
    pub(super) shared_set: Option<u32>,
}

impl Criterion {
    fn is_in_part(&self, is_registered: bool) -> bool {
        self.if_registered.is_none_or(|wanted| wanted == is_registered)
    }
}

/// Those of one service profile, in the order in which they apply.
#[derive(Debug)]
pub struct Criteria {
    list: Box<[Criterion]>,
    /// Side by side, so that most criteria are ruled out without being fetched from memory.
    occasions: Box<[Occasions]>,
    reading: UriReading,
}

impl Criteria {
    /// Of equal priorities, the first listed goes first.
    pub(super) fn new(mut list: Vec<Criterion>, reading: UriReading) -> Criteria {
        list.sort_by_key(|criterion| criterion.priority);
        let occasions =
            list.iter().map(|it| it.point.as_ref().map_or(Occasions::ALL, |it| it.occasions()));
        Criteria { occasions: occasions.collect(), list: list.into(), reading }
    }

    /// The first that matches, of those at `from` and after.
    pub fn next_match(&self, from: usize, subject: &Subject<'_>) -> Option<usize> {
        let occasion = Occasion::of(subject);
        (from..self.occasions.len()).find(|&at| {
            self.occasions[at].includes(occasion) && {
                let criterion = &self.list[at];
                criterion.is_in_part(subject.is_registered)
                    && criterion
                        .point
                        .as_ref()
                        .is_none_or(|it| it.matches(occasion, subject, self.reading))
            }
        })
    }
}

impl Deref for Criteria {
    type Target = [Criterion];

    fn deref(&self) -> &[Criterion] {
        &self.list
    }
}
