//! P-CSCF restoration (TS 23.380 5.4): a phone that cannot be reached is made to attach again.

use std::time::Duration;

use xxhash_rust::xxh3::xxh3_64;

use super::{find_private, find_public};
use crate::control::config::hss::LostPcscf;
use crate::ims::hss::request::{Code, Context, Outcome, Refusal, Request, SUCCESS};
use crate::store::{Handle, Means, Notice, Purpose, Reattachment, ServingNode};
use crate::wire::diameter::{avp, experimental, result};

/// A phone is made to attach at most once in this long, unless it has registered since.
const ONCE_IN: Duration = Duration::from_secs(30);
const BURST: Duration = Duration::from_secs(1);
const NO_NODE: Code = Code::Experimental(experimental::SERVING_NODE_FEATURE_UNSUPPORTED);
const UNABLE: Code = Code::Base(result::UNABLE_TO_COMPLY);

/// This front end's `max_rate`.
#[derive(Default)]
pub struct Pace {
    /// When those that have been started will have used up their time.
    busy_until: Duration,
}

impl Pace {
    fn admits(&mut self, now: Duration, rate: u32) -> bool {
        // The clock may have been set back.
        self.busy_until = self.busy_until.clamp(now, now + 2 * BURST);
        let admits = self.busy_until < now + BURST;
        self.busy_until += Duration::from_secs(admits.into()) / rate;
        admits
    }
}

/// A SAR with the restoration flag. Returns the private identities whose registrations it ends.
pub fn by_assignment<'a>(
    request: &Request<'a>,
    context: &mut Context<'_>,
    (subscription, set): (Handle, usize),
    private: Option<usize>,
) -> Outcome<'a, Vec<String>> {
    let means = match request.settings.restoration.pcscf {
        LostPcscf::Idr => Means::InsertData,
        LostPcscf::Clr => Means::Cancel,
        LostPcscf::Off => return Err(NO_NODE.into()),
    };
    authorize(request, context, subscription)?;
    let mut phones = phones(context, (subscription, set), private);
    start_all(request, context, subscription, &phones, means)?;
    // A repeat that comes after the new registration must leave it alone.
    let state = &context.store[subscription].state;
    phones.retain(|it| state.reattachment(it).is_some_and(|it| !it.is_over));
    Ok(phones)
}

/// A UAR of the private type. It changes no registration, and needs no User-Name.
pub fn by_authorization<'a>(request: &Request<'a>, context: &mut Context<'_>) -> Outcome<'a> {
    let (subscription, set) = find_public(request, context)?;
    let user_name = request.optional_text(avp::USER_NAME)?;
    let private = user_name.map(|name| find_private(request, context, subscription, name));
    let phones = phones(context, (subscription, set), private.transpose()?);
    if !request.has_waited {
        authorize(request, context, subscription)?;
        let state = &context.store[subscription].state;
        if !phones.iter().any(|it| state.is_registered_by(set, it)) {
            return Err(Code::Experimental(experimental::IDENTITY_NOT_REGISTERED).into());
        }
        start_all(request, context, subscription, &phones, Means::PrivateCancel)?;
    }

    // The limit counts from the first request, so a proxy's repeat does not prolong the wait.
    let (state, wait) = (&context.store[subscription].state, request.settings.restoration.wait.0);
    let all = Vec::from_iter(phones.iter().filter_map(|it| state.reattachment(it)));
    if context.may_wait && all.iter().any(|it| it.unanswered > 0 && it.age(context.now) < wait) {
        return Err(Refusal::Later);
    } else if !all.is_empty() && all.iter().all(|it| it.has_failed()) {
        return Err(UNABLE.into());
    }
    Ok(request.answer(SUCCESS, |it| it))
}

fn authorize<'a>(
    request: &Request<'a>,
    context: &Context<'_>,
    subscription: Handle,
) -> Outcome<'a, ()> {
    let (origin, scscf) = (request.origin()?, &context.store[subscription].state.scscf);
    if scscf.as_ref().is_some_and(|it| it.host.is(&origin))
        || request.settings.restoration.trust.iter().any(|it| it.matches(origin.name.as_bytes()))
    {
        return Ok(());
    }
    context.counters.restoration_untrusted.bump();
    Err(Code::Base(result::AUTHORIZATION_REJECTED).into())
}

/// The private identity that is named, or else those that have registered the set.
fn phones(
    context: &Context<'_>,
    (subscription, set): (Handle, usize),
    private: Option<usize>,
) -> Vec<String> {
    let subscription = &context.store[subscription];
    match private {
        Some(at) => vec![subscription.provision().privates[at].name.clone()],
        None => subscription.state.registrations_of(set).map(|it| it.private.clone()).collect(),
    }
}

/// Fails if none of the phones is on its way.
fn start_all<'a>(
    request: &Request<'a>,
    context: &mut Context<'_>,
    subscription: Handle,
    phones: &[String],
    means: Means,
) -> Outcome<'a, ()> {
    let outcomes = phones.iter().map(|it| start(request, context, subscription, it, means));
    Ok(outcomes.reduce(Result::or).unwrap_or(Err(NO_NODE))?)
}

fn start(
    request: &Request<'_>,
    context: &mut Context<'_>,
    subscription: Handle,
    private: &str,
    means: Means,
) -> Result<(), Code> {
    let (now, counters) = (context.now, context.counters);
    let (provision, state, outbox) = context.store[subscription].parts();
    let session = request.message.find(avp::SESSION_ID).map_or(&[][..], |it| it.data());
    let asked_by = xxh3_64(session) ^ u64::from(request.message.header().end_to_end);
    if state.reattachment(private).is_some_and(|it| {
        it.age(now) < ONCE_IN && (it.asked_by == asked_by || !it.is_over && !it.has_failed())
    }) {
        counters.pcscf_restorations_joined.bump();
        return Ok(());
    }

    let asked_at = now.as_millis() as u64;
    let imsi = provision.private(private).and_then(|it| it.imsi.as_ref());
    let notice = |(node, is_mme): (&ServingNode, bool)| {
        let purpose = Purpose::Reattach { imsi: imsi?.clone(), is_mme, means, asked_at };
        let is_on_map =
            request.settings.map.as_ref().is_some_and(|it| it.leads_to(&node.host.name));
        let is_able = means != Means::InsertData || node.restores_pcscf || is_on_map;
        is_able.then(|| Notice { to: node.host.clone(), purpose })
    };
    let nodes = state.devices.get(private).into_iter().flat_map(|it| it.nodes());
    let notices = Vec::from_iter(nodes.filter_map(notice));
    if notices.is_empty() {
        counters.no_serving_node.bump();
        return Err(NO_NODE);
    } else if !context.pace.admits(now, *request.settings.restoration.max_rate) {
        // 3004 would have a proxy try the other front ends.
        counters.restoration_over_rate.bump();
        return Err(UNABLE);
    }
    let unanswered = notices.len() as u8;
    state.device(private).reattachment =
        Some(Reattachment { asked_at, asked_by, unanswered, is_accepted: false, is_over: false });
    outbox.extend(notices);
    counters.pcscf_restorations.bump();
    context.is_urgent = true;
    Ok(())
}
