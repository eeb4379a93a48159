//! One user's move: reserve the S-CSCF, tell each phone, see it recorded, or put the HSS back.

use std::cmp::Reverse;
use std::time::Duration;

use super::api::{Node, Order, Reason, Role};
use super::command::{self, IN_A_CALL, NOT_MOVED};
use super::directive::{self, Directive};
use super::mailbox::{Errand, Outgoing, Response};
use super::record::Trial;
use super::signed::Letter;
use crate::control::config::transfer::Cfs;
use crate::ims::cx::Outcome;
use crate::store::{Placement, Site};
use crate::wire::diameter::{self, Builder, HEADER_LEN, Header, avp, scheme};
use crate::wire::sip::Uri;

/// It leaves room for a phone whose clock is a little ahead.
const LETTER_LIFETIME: Duration = Duration::from_secs(30);
/// A phone with no LCF is given this long by its NOTIFY.
const STOCK_PHONE_DELAY: Duration = Duration::from_secs(10);
/// For a CFD's record of a phone whose response was lost.
const RECORDING_TIME: Duration = Duration::from_secs(1);
/// Of one user, the latest to have registered.
const MAX_DEVICES: usize = 32;
const PUT_BACK_TRIES: u8 = 5;
const PUT_BACK_PAUSE: Duration = Duration::from_secs(1);

/// What a move needs of its order and its CFS.
pub struct Setting<'a> {
    pub now: Duration,
    pub order: &'a Order,
    pub site: &'a Site,
    pub config: &'a Cfs,
    pub own_uri: &'a str,
    /// The User-Authorization-Type that has a phone attach again.
    pub reattach_code: u32,
    pub errands: &'a mut Vec<Errand>,
}

pub struct Move {
    /// The tag of its errands, plus one for a directive. So it is even.
    id: u64,
    pub user: String,
    pub trial: Trial,
    pub started: Duration,
    /// Those on the source.
    devices: Vec<Placement>,
    step: Step,
    /// Errands of this step that have no outcome yet.
    unanswered: usize,
    setback: Option<(Reason, String)>,
    is_in_a_call: bool,
    /// An LCF has said that it has moved.
    is_vouched_for: bool,
    /// A phone with no LCF has been asked, and will take its time.
    is_slow: bool,
    calls_left: u32,
    /// The packet core has been asked to make a phone attach again.
    pub was_detached: bool,
    /// A phone was willing, and did not come to be registered there.
    pub blames_target: bool,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Reserving,
    Telling,
    Confirming { look_at: Duration, until: Duration },
    PuttingBack { tries: u8, again_at: Duration },
    Failed,
}

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Moved { target: usize, calls_left: u32 },
    Gone,
    InACall,
    Stayed(Reason, String),
}

impl Verdict {
    pub fn has_left(&self) -> bool {
        matches!(self, Verdict::Moved { .. } | Verdict::Gone)
    }
}

impl Move {
    /// Its errands must wait until its trial is on disk. The error is why there is nothing to try.
    pub fn start(
        id: u64,
        (user, trial): (&str, Trial),
        placements: &[Placement],
        setting: &mut Setting<'_>,
    ) -> Result<Move, Verdict> {
        let on_source = placements.iter().filter(|it| setting.site.has(it));
        let mut devices = Vec::from_iter(on_source.cloned());
        devices.sort_by_key(|it| Reverse(it.recorded));
        devices.truncate(MAX_DEVICES);
        let is_scscf = setting.order.from.role == Role::Scscf;
        let has_lcf = |it: &Placement| lcf_of(it, setting.config).is_some();
        if devices.is_empty() || setting.site.later_scscf(placements).is_some() {
            return Err(whereabouts(placements, (trial.target, 0), setting));
        } else if !is_scscf && !setting.order.reattach && !devices.iter().any(has_lcf) {
            return Err(Verdict::Stayed(Reason::NoLcf, why_no_lcf(&devices[0])));
        } else if trial.only_if_idle && devices.len() > 1 {
            // One of them might move and another not.
            return Err(Verdict::InACall);
        }
        let mut it = Move {
            id,
            user: user.into(),
            trial,
            started: setting.now,
            devices,
            step: Step::Reserving,
            unanswered: 0,
            setback: None,
            is_in_a_call: false,
            is_vouched_for: false,
            is_slow: false,
            calls_left: 0,
            was_detached: false,
            blames_target: false,
        };
        match is_scscf {
            true => it.name_to_hss(&setting.order.to[it.trial.target].node, setting),
            false => it.tell(setting),
        }
        Ok(it)
    }

    pub fn contacts(&self) -> impl Iterator<Item = (String, String)> {
        self.devices.iter().map(|it| (it.user.clone(), it.phone.contact.clone()))
    }

    /// Whether it waits for the core, and not for a phone's timer.
    pub fn is_prompt(&self) -> bool {
        !self.is_slow
    }

    pub fn handle_answer(&mut self, outcome: Outcome, setting: &mut Setting<'_>) {
        self.unanswered = self.unanswered.saturating_sub(1);
        let (Outcome::Base(code) | Outcome::Experimental(code)) = outcome;
        match self.step {
            Step::Reserving if outcome.is_success() => self.tell(setting),
            Step::Reserving => {
                self.setback = Some((Reason::HssRefused, format!("the MAR got {code}")));
                // One that was lost on its way back may have been obeyed.
                self.give_up(code < 5000, setting);
            }
            Step::Telling if outcome.is_success() => {
                (self.is_slow, self.was_detached) = (true, true)
            }
            Step::Telling => self.note(Reason::HssRefused, format!("a re-attach got {code}")),
            Step::PuttingBack { tries, .. } if outcome.is_success() || tries == PUT_BACK_TRIES => {
                if let Some((_, detail)) = self.setback.as_mut().filter(|_| !outcome.is_success()) {
                    *detail += &format!("; the MAR to put the HSS back got {code}");
                }
                self.step = Step::Failed;
            }
            _ => {}
        }
        self.confirm_if_told(setting);
    }

    pub fn handle_response(&mut self, tag: u64, response: &Response, setting: &mut Setting<'_>) {
        self.unanswered = self.unanswered.saturating_sub(1);
        match (tag != self.id, response.code) {
            (true, _) if response.is_success() => self.is_slow = true,
            (true, _) if setting.order.reattach => self.reattach_stock_phones(setting),
            (true, _) => self.note(Reason::NoLcf, format!("the S-CSCF gave {response}")),
            (false, Some(200..300)) => {
                self.is_vouched_for = true;
                self.calls_left += response.calls_left;
            }
            (false, Some(code)) if code == IN_A_CALL.code && self.trial.only_if_idle => {
                self.is_in_a_call = true;
            }
            (false, Some(code)) => {
                self.blames_target |= code == NOT_MOVED.code;
                self.note(Reason::PhoneRefused, response.to_string());
            }
            (false, None) => self.note(Reason::NoAnswer, String::new()),
        }
        self.confirm_if_told(setting);
    }

    /// Whether [`Move::review`] has something to do. It is given the user's placements.
    pub fn is_due(&self, now: Duration) -> bool {
        match self.step {
            Step::Reserving | Step::Telling => false,
            Step::Confirming { look_at, .. } => look_at <= now,
            Step::PuttingBack { again_at, .. } => self.unanswered == 0 && again_at <= now,
            Step::Failed => true,
        }
    }

    /// The location store has the last word, whatever a phone has said.
    pub fn review(
        &mut self,
        placements: &[Placement],
        setting: &mut Setting<'_>,
    ) -> Option<Verdict> {
        let (now, site) = (setting.now, setting.site);
        let left = placements.iter().filter(|it| site.has(it)).count();
        let is_overdue = !matches!(self.step, Step::Confirming { until, .. } if now < until);
        // A user has one S-CSCF. Their other devices come with their next request.
        let has_one_moved = site.later_scscf(placements).is_some();
        // The end of the old registration can be recorded before the start of the new.
        let is_between = placements.is_empty() && (self.is_slow || self.is_vouched_for);
        if left == 0 && !is_between || is_overdue && (left == 0 || has_one_moved) {
            return Some(whereabouts(placements, (self.trial.target, self.calls_left), setting));
        }
        match self.step {
            Step::Confirming { until, .. } if !is_overdue => {
                let look_at = until.min(now + now.saturating_sub(self.started) / 8);
                self.step = Step::Confirming { look_at, until };
            }
            Step::Confirming { .. } => {
                self.blames_target |= self.setback.is_none() && !self.is_in_a_call;
                // An I-CSCF that finds the target dead may choose the source again.
                let is_back =
                    placements.iter().any(|it| site.has(it) && !self.devices.contains(it));
                self.give_up(!self.is_vouched_for || is_back, setting);
            }
            Step::PuttingBack { tries, .. } => self.put_back(tries + 1, setting),
            Step::Reserving | Step::Telling | Step::Failed => {}
        }
        (self.step == Step::Failed).then(|| match self.setback.take() {
            Some((reason, detail)) => Verdict::Stayed(reason, detail),
            None if self.is_in_a_call => Verdict::InACall,
            None if self.is_vouched_for => {
                let detail = "the phone says that it has moved, and no CFD has recorded that";
                Verdict::Stayed(Reason::NotRegistered, detail.into())
            }
            None => Verdict::Stayed(Reason::NotRegistered, String::new()),
        })
    }

    fn tell(&mut self, setting: &mut Setting<'_>) {
        self.step = Step::Telling;
        let Setting { now, order, config, own_uri, .. } = *setting;
        let mut stock = None;
        let (target, timeout) = (&order.to[self.trial.target].node, config.move_timeout.0);
        let call_id = |part: usize| format!("{:x}.{:x}.{part}", now.as_millis(), self.id);
        let mut requests = Vec::new();
        for (part, device) in self.devices.iter().enumerate() {
            let Some(uri) = lcf_of(device, config) else {
                stock = Some(why_no_lcf(device));
                continue;
            };
            let command = command::Move {
                registration: device.call_id.clone(),
                from: setting.site.place.clone(),
                pcscf: target.socket_address().filter(|_| target.role == Role::Pcscf),
                only_if_idle: self.trial.only_if_idle,
                within: (timeout * 4 / 5).as_millis() as u32,
            };
            let end = Letter::new(&device.phone.private, now, LETTER_LIFETIME, command);
            let (line, end) = (("MESSAGE", &*uri), end.seal(config.key()));
            requests.push((self.id, Outgoing::new(line, own_uri, &call_id(part), &end, timeout)));
        }
        if stock.is_some() && target.role == Role::Scscf {
            let (uri, call_id) = (directive::uri(&order.from), call_id(self.devices.len()));
            let end = Directive::Reregister(self.user.clone()).written();
            let request = Outgoing::new(("MESSAGE", &uri), own_uri, &call_id, &end, timeout / 4);
            requests.push((self.id + 1, request));
        } else if order.reattach {
            self.reattach_stock_phones(setting);
        } else if let Some(why) = stock {
            self.note(Reason::NoLcf, why);
        }
        self.unanswered += requests.len();
        setting
            .errands
            .extend(requests.into_iter().map(|(tag, request)| Errand::Sip { tag, request }));
    }

    /// The private UAR of P-CSCF restoration.
    fn reattach_stock_phones(&mut self, setting: &mut Setting<'_>) {
        let (config, code) = (setting.config, setting.reattach_code);
        for device in self.devices.iter().filter(|it| lcf_of(it, config).is_none()) {
            self.unanswered += 1;
            let uar = self.cx(diameter::command::USER_AUTHORIZATION, device, config, |it| {
                it.octets(avp::VISITED_NETWORK_IDENTIFIER, config.network())
                    .u32(avp::USER_AUTHORIZATION_TYPE, code)
            });
            setting.errands.push(uar);
        }
    }

    fn confirm_if_told(&mut self, Setting { now, config, .. }: &Setting<'_>) {
        if self.step != Step::Telling || self.unanswered > 0 {
            return;
        }
        let wait = match self.setback {
            _ if self.is_slow => config.move_timeout.0 + STOCK_PHONE_DELAY,
            None if self.is_vouched_for => config.move_timeout.0,
            Some((Reason::NoAnswer, _)) => RECORDING_TIME,
            _ if self.is_vouched_for => RECORDING_TIME,
            _ => Duration::ZERO,
        };
        self.step = Step::Confirming { look_at: *now, until: *now + wait };
    }

    fn give_up(&mut self, may_be_reserved: bool, setting: &mut Setting<'_>) {
        match may_be_reserved && !setting.site.is_pcscf {
            true => self.put_back(1, setting),
            false => self.step = Step::Failed,
        }
    }

    fn put_back(&mut self, tries: u8, setting: &mut Setting<'_>) {
        self.step = Step::PuttingBack { tries, again_at: setting.now + PUT_BACK_PAUSE };
        self.name_to_hss(&setting.order.from, setting);
    }

    /// A MAR in that S-CSCF's name (TS 29.228 8.1.1).
    fn name_to_hss(&mut self, scscf: &Node, setting: &mut Setting<'_>) {
        let device = &self.devices[0];
        let scheme = if device.phone.has_sim { scheme::AKA } else { scheme::DIGEST };
        let mar = self.cx(diameter::command::MULTIMEDIA_AUTH, device, setting.config, |it| {
            let it = (it.octets(avp::SERVER_NAME, &scscf.uri).u32(avp::SIP_NUMBER_AUTH_ITEMS, 1))
                .group(avp::SIP_AUTH_DATA_ITEM, |it| {
                    it.octets(avp::SIP_AUTHENTICATION_SCHEME, scheme)
                });
            // Our HSS then reserves nothing. Any other may ignore it, since it has no M bit.
            match self.step {
                Step::PuttingBack { .. } => it.octets(avp::ERROR_MESSAGE, "the move has failed"),
                _ => it,
            }
        });
        self.unanswered += 1;
        setting.errands.push(mar);
    }

    fn cx(
        &self,
        command: u32,
        device: &Placement,
        config: &Cfs,
        rest: impl FnOnce(Builder<'_>) -> Builder<'_>,
    ) -> Errand {
        let mut bytes = Vec::new();
        let request = Builder::new(&mut bytes, Header::request(command, 0, 0, 0))
            .octets(avp::USER_NAME, &device.phone.private)
            .octets(avp::PUBLIC_IDENTITY, &self.user);
        rest(request).finish();
        let hss = config.hss.as_ref().map(|name| name.0.clone());
        Errand::Cx { tag: self.id, command, hss, avps: bytes.split_off(HEADER_LEN) }
    }

    fn note(&mut self, reason: Reason, detail: String) {
        self.setback.get_or_insert((reason, detail));
    }
}

/// For a user who has left the source. Their other devices may be at other targets.
fn whereabouts(
    placements: &[Placement],
    (meant, calls_left): (usize, u32),
    Setting { order, site, .. }: &Setting<'_>,
) -> Verdict {
    let target = [meant].into_iter().chain(0..order.to.len()).find(|&target| {
        let place = order.to[target].node.place();
        placements.iter().any(|it| site.place_of(it) == place)
    });
    target.map_or(Verdict::Gone, |target| Verdict::Moved { target, calls_left })
}

/// The URI to send a command to. It has none of the Contact's parameters, such as `maddr`.
fn lcf_of(device: &Placement, config: &Cfs) -> Option<String> {
    let uri = Uri::parse(device.phone.contact.as_bytes()).filter(Uri::is_quotable)?;
    let address = (uri.at.ip()?, uri.port_or_default()).into();
    let at = if uri.user().is_empty() { "" } else { "@" };
    (device.has_lcf && config.may_reach(address))
        .then(|| format!("sip:{}{at}{address}", String::from_utf8_lossy(uri.user())))
}

fn why_no_lcf(device: &Placement) -> String {
    match device.has_lcf {
        true => format!("its contact {} is outside `phones`", device.phone.contact),
        false => String::new(),
    }
}
