//! What the commands print.

use std::io::{self, Write};

use crate::ims::hss::provisioning::export::spaced;
use crate::ims::hss::provisioning::{Error, profile};
use crate::store::{Password, Private, State, Subscription, Transaction};

pub fn list(
    store: &mut Transaction<'_>,
    only_registered: bool,
    out: &mut dyn Write,
) -> Result<(), Error> {
    writeln!(out, "PRIVATE\tIMSI\tMSISDN\tAUTH\tREGISTERED-AT\tPUBLIC")?;
    store.scan(|subscription| {
        let (provision, state) = (subscription.provision(), &subscription.state);
        let publics = provision.sets.iter().flat_map(|set| &set.publics).filter(|it| !it.is_barred);
        let publics = Vec::from_iter(publics.map(|it| &*it.uri)).join(" ");
        for private in &provision.privates {
            let is_registered = state.registrations.iter().any(|it| it.private == private.name);
            let scscf = state.scscf.as_ref().filter(|_| is_registered).map_or("", |it| &it.name);
            let (imsi, number) = (private.imsi.as_deref().unwrap_or_default(), number(private));
            let cells = [&private.name, imsi, &number, schemes(private), scscf, &publics];
            if is_registered || !only_registered {
                writeln!(
                    out,
                    "{}",
                    cells.map(|it| if it.is_empty() { "-" } else { it }).join("\t")
                )?;
            }
        }
        Ok(())
    })
}

pub fn show(subscription: &Subscription, out: &mut dyn Write) -> io::Result<()> {
    let (provision, state) = (subscription.provision(), &subscription.state);
    let mut line = |label: &str, value: &str| match value {
        "" => Ok(()),
        _ => writeln!(out, "{label:<24}{value}"),
    };
    for private in &provision.privates {
        line("private", &private.name)?;
        line("  imsi", private.imsi.as_deref().unwrap_or_default())?;
        line("  msisdn", &number(private))?;
        line(
            "  authentication",
            Some(schemes(private)).filter(|it| !it.is_empty()).unwrap_or("none"),
        )?;
        if let Some(aka) = private.aka {
            line("  amf", &hex::encode(aka.amf))?;
            line("  sqn", &state.sqn(&private.name).to_string())?;
        }
        for (node, is_mme) in state.devices.get(&private.name).iter().flat_map(|it| it.nodes()) {
            line(if is_mme { "  mme" } else { "  sgsn" }, &node.host.name)?;
        }
    }
    for (at, set) in provision.sets.iter().enumerate() {
        line(&format!("set {}", at + 1), &status(state, at))?;
        for public in &set.publics {
            line(if public.is_barred { "  barred" } else { "  public" }, &public.uri)?;
        }
        line("  filter criteria", &profile::count_criteria(set).to_string())?;
        line("  shared ifc", &spaced(&profile::shared_sets(set)))?;
    }
    line("mandatory capabilities", &spaced(&provision.capabilities.mandatory))?;
    line("optional capabilities", &spaced(&provision.capabilities.optional))?;
    let scscf = state.scscf.as_ref().map(|it| format!("{} ({})", it.name, it.host.name));
    line("s-cscf", &scscf.unwrap_or_default())
}

pub fn profiles(subscription: &Subscription, private: &str, out: &mut dyn Write) -> io::Result<()> {
    let sets = &subscription.provision().sets;
    sets.iter().try_for_each(|set| writeln!(out, "{}", profile::subscription_element(set, private)))
}

/// The end of a sentence, or nothing.
pub fn told(subscription: &Subscription) -> String {
    let mut hosts = Vec::from_iter(subscription.notices.iter().map(|it| &*it.to.name));
    hosts.sort_unstable();
    hosts.dedup();
    if hosts.is_empty() {
        String::new()
    } else {
        format!("; a front end will tell {}", hosts.join(" and "))
    }
}

fn status(state: &State, set: usize) -> String {
    let privates = Vec::from_iter(state.registrations_of(set).map(|it| &*it.private));
    match () {
        () if !privates.is_empty() => format!("registered by {}", privates.join(", ")),
        () if state.is_served(set) => "unregistered, with its profile at the S-CSCF".into(),
        () if state.is_challenged(set) => "not registered, and being authenticated".into(),
        () => "not registered".into(),
    }
}

fn number(private: &Private) -> String {
    private.msisdn.as_ref().map(|digits| format!("+{digits}")).unwrap_or_default()
}

fn schemes(private: &Private) -> &'static str {
    match (private.aka.is_some(), private.password != Password::default()) {
        (true, true) => "aka,digest",
        (true, false) => "aka",
        (false, true) => "digest",
        (false, false) => "",
    }
}
