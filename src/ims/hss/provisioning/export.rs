//! Writing subscribers as CSV that gives the same subscribers when it is imported.

use std::borrow::Cow;
use std::io::{self, Write};

use super::entry::Entry;
use super::{Error, edit, profile};
use crate::store::{Private, Provision, Subscription, Transaction};

const HEADINGS: [&str; 16] = [
    "private",
    "imsi",
    "msisdn",
    "k",
    "opc",
    "amf",
    "sqn",
    "ha1",
    "short_ha1",
    "public",
    "barred",
    "shared_ifc",
    "mandatory_capability",
    "optional_capability",
    "shares",
    "profile",
];

pub fn export(store: &mut Transaction<'_>, out: &mut dyn Write) -> Result<(), Error> {
    let mut table = csv::Writer::from_writer(out);
    table.write_record(HEADINGS).map_err(to_io)?;
    store.scan(|subscription| {
        subscription.provision().privates.iter().try_for_each(|private| {
            let row = row(subscription, private);
            let cells = row.iter().map(|cell| as_text(cell).into_owned());
            table.write_record(cells).map_err(|error| Error::Output(to_io(error)))
        })
    })?;
    Ok(table.flush()?)
}

fn row(subscription: &Subscription, private: &Private) -> [String; HEADINGS.len()] {
    let provision = subscription.provision();
    let lists = as_lists(provision);
    let xml = provision.sets.iter().filter(|_| lists.is_none());
    let xml = xml.map(|set| profile::subscription_element(set, &private.name)).collect();
    let (lists, first) = (lists.unwrap_or_default(), &provision.privates[0].name);
    let text = |value: Option<String>| value.unwrap_or_default();
    [
        private.name.clone(),
        text(private.imsi.clone()),
        text(private.msisdn.as_ref().map(|digits| format!("+{digits}"))),
        text(private.aka.map(|it| hex::encode(it.k))),
        text(private.aka.map(|it| hex::encode(it.opc))),
        text(private.aka.map(|it| hex::encode(it.amf))),
        text(private.aka.map(|_| subscription.state.sqn(&private.name).to_string())),
        text(private.password.ha1.clone()),
        text(private.password.short_ha1.clone()),
        lists.publics.unwrap_or_default().join(" "),
        lists.barred.join(" "),
        spaced(&lists.shared_ifc.unwrap_or_default()),
        spaced(&provision.capabilities.mandatory),
        spaced(&provision.capabilities.optional),
        text((*first != private.name).then(|| first.clone())),
        xml,
    ]
}

/// The columns that say all that its XML does, if there are such.
fn as_lists(provision: &Provision) -> Option<Entry> {
    let ([private], [set]) = (&provision.privates[..], &provision.sets[..]) else { return None };
    let uris = |is_barred| {
        let publics = set.publics.iter().filter(|it| it.is_barred == is_barred);
        publics.map(|it| super::values::uri(&it.uri).ok()).collect::<Option<Vec<_>>>()
    };
    let entry = Entry {
        name: private.name.clone(),
        imsi: private.imsi.clone(),
        msisdn: private.msisdn.clone(),
        publics: Some(uris(false)?).filter(|it| !it.is_empty()),
        barred: uris(true)?,
        shared_ifc: Some(profile::shared_sets(set)).filter(|it| !it.is_empty()),
        ..Entry::default()
    };
    (edit::revise(&Provision::default(), &entry).ok()?.sets == provision.sets).then_some(entry)
}

pub fn spaced(numbers: &[u32]) -> String {
    Vec::from_iter(numbers.iter().map(u32::to_string)).join(" ")
}

/// A spreadsheet would run a cell that starts like a formula. An import takes the mark off again.
fn as_text(cell: &str) -> Cow<'_, str> {
    if cell.starts_with(['=', '+', '-', '@', '\'']) {
        format!("'{cell}").into()
    } else {
        cell.into()
    }
}

fn to_io(error: csv::Error) -> io::Error {
    match error.into_kind() {
        csv::ErrorKind::Io(error) => error,
        other => io::Error::other(format!("{other:?}")),
    }
}
