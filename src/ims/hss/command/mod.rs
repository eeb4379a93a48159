//! `imsplane subscriber`. Each command is one transaction, which holds what the nodes must be told.

mod flags;
mod look_up;
mod report;
mod subscribers;

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

pub use flags::Command;
pub(crate) use look_up::look_up;
pub use subscribers::Subscribers;

use super::notices;
use super::provisioning::entry::Entry;
use super::provisioning::{Error, edit, export, import, profile, values};
use crate::control::config::Config;
use crate::store::{Access, Handle, Key, Password, Patience, Store, Subscription, Transaction};
use crate::wire::diameter::{cancellation, deregistration};

pub fn main(command: Command, config: &Config) -> Result<(), String> {
    let (Some(hss), Some(diameter)) = (&config.hss, &config.diameter) else {
        return Err(format!("error: {} has no [hss]", command.config().display()));
    };
    let mut out = BufWriter::new(io::stdout().lock());
    let store = Store::create(&hss.location, Patience::Command).map_err(Error::Store);
    let outcome = store.and_then(|mut store| run(command, &mut store, &diameter.realm.0, &mut out));
    match outcome.and_then(|()| Ok(out.flush()?)) {
        // A reader such as `head` has had enough.
        Err(Error::Output(error)) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        Err(Error::Store(why)) => {
            Err(format!("error: cannot use the store {}: {why}", hss.location))
        }
        outcome => outcome.map_err(|why| format!("error: {why}")),
    }
}

fn run(
    mut command: Command,
    store: &mut Store,
    realm: &str,
    out: &mut dyn Write,
) -> Result<(), Error> {
    if let Command::Add { fields, .. } | Command::Set { fields, .. } = &mut command {
        fields.read_secrets()?;
    }
    let reads =
        matches!(command, Command::Show { .. } | Command::List { .. } | Command::Export { .. });
    let mut store = store.begin(if reads { Access::Read } else { Access::Provision })?;
    let done = match command {
        Command::Show { who, xml } => {
            let (handle, privates) = find(&mut store, &who.name, realm)?;
            let subscription = &store[handle];
            let written = match xml {
                true => report::profiles(subscription, &privates[0], out),
                false => report::show(subscription, out),
            };
            return written.map_err(Error::Output);
        }
        Command::List { registered, .. } => return report::list(&mut store, registered, out),
        Command::Export { xml: Some(directory), .. } => return export_xml(&mut store, &directory),
        Command::Export { output: Some(path), .. } => return export_csv(&mut store, &path),
        Command::Export { .. } => return export::export(&mut store, out),
        Command::Add { name, fields, shares, .. } => {
            add(&mut store, fields.entry(name.as_deref(), shares.as_deref(), realm)?)?
        }
        Command::Set { who, fields, unset } => {
            let (_, name) = find_one(&mut store, &who.name, realm)?;
            let entry = Entry { unset, ..fields.entry(Some(&name), None, realm)? };
            match apply_flags(&mut store, &entry)? {
                (_, edit::Effect::Unchanged) => format!("{name} is unchanged"),
                (handle, _) => format!("changed {name}{}", report::told(&store[handle])),
            }
        }
        Command::Remove { who } => {
            let (handle, name) = find_one(&mut store, &who.name, realm)?;
            edit::remove(&mut store, handle, &name)?;
            format!("removed {name}{}", report::told(&store[handle]))
        }
        Command::Deregister { who, reselect, reattach } => {
            let (handle, privates) = find(&mut store, &who.name, realm)?;
            deregister(&mut store[handle], &privates, reselect, reattach);
            match report::told(&store[handle]) {
                told if told.is_empty() => format!("{} is not registered", who.name),
                told => format!("deregistered {}{told}", privates.join(", ")),
            }
        }
        Command::Import { files, update, dry_run, .. } => {
            let summary = import::import(&mut store, &files, realm, update)?;
            summary.warnings.iter().for_each(|warning| eprintln!("warning: {warning}"));
            let import::Summary { added, changed, unchanged, .. } = summary;
            let counts = format!("{added} added, {changed} changed, {unchanged} unchanged");
            if dry_run {
                return Ok(writeln!(out, "{counts}, if this were no dry run")?);
            }
            counts
        }
    };
    store.commit()?;
    Ok(writeln!(out, "{done}")?)
}

fn add(store: &mut Transaction<'_>, mut entry: Entry) -> Result<String, Error> {
    if store.find(&Key::private(&entry.name))?.is_some() {
        return Err(format!("{} exists: change it with `subscriber set`", entry.name).into());
    }
    let mut done = format!("added {}", entry.name);
    if entry.imsi.is_some() && entry.k.or(entry.opc).is_none() && entry.password.is_none() {
        let mut random = [[0; 16]; 2];
        getrandom::fill(random.as_flattened_mut())
            .map_err(|it| format!("cannot make keys: {it}"))?;
        (entry.k, entry.opc) = (Some(random[0]), entry.op.is_none().then_some(random[1]));
        done += &format!(", with new keys for its SIM\nk    {}", hex::encode(random[0]));
        entry.opc.iter().for_each(|opc| done += &format!("\nopc  {}", hex::encode(opc)));
    }
    let (handle, _) = apply_flags(store, &entry)?;
    let private = store[handle].provision().private(&entry.name);
    if private.is_some_and(|it| it.aka.is_none() && it.password == Password::default()) {
        done += ", which cannot register until it has keys or a password";
    }
    Ok(done)
}

/// Unlike a column, a flag is not given in vain.
fn apply_flags(
    store: &mut Transaction<'_>,
    entry: &Entry,
) -> Result<(Handle, edit::Effect), Error> {
    let (handle, effect) = edit::apply(store, entry, true)?;
    let has_keys =
        store[handle].provision().private(&entry.name).is_some_and(|it| it.aka.is_some());
    if !has_keys && (entry.op.is_some() || entry.amf.is_some() || entry.sqn.is_some()) {
        return Err("--op, --amf and --sqn need K".into());
    }
    Ok((handle, effect))
}

fn deregister(
    subscription: &mut Subscription,
    privates: &[String],
    reselect: bool,
    reattach: bool,
) {
    let (provision, state, outbox) = subscription.parts();
    let is_named = |name: &str| privates.iter().any(|it| it == name);
    for set in 0..provision.sets.len() {
        // One S-CSCF serves all, so none can be chosen while any is registered.
        outbox.extend(match reselect {
            true => {
                notices::terminate(provision, state, set, deregistration::SERVER_CHANGE, |_| true)
            }
            false => notices::terminate(
                provision,
                state,
                set,
                deregistration::PERMANENT_TERMINATION,
                is_named,
            ),
        });
    }
    for private in provision.privates.iter().filter(|it| reattach && is_named(&it.name)) {
        let device = state.device(&private.name);
        let why = cancellation::SUBSCRIPTION_WITHDRAWAL;
        outbox
            .extend(device.nodes().filter_map(|it| notices::cancellation(private, it, why, true)));
        (device.mme, device.sgsn) = (None, None);
    }
}

/// The subscription, and those of its private identities that `text` can mean.
fn find(
    store: &mut Transaction<'_>,
    text: &str,
    realm: &str,
) -> Result<(Handle, Vec<String>), Error> {
    let name = values::qualified(text, realm);
    let keys = [
        Some(Key::private(&name)),
        values::imsi(text).ok().as_deref().map(Key::imsi),
        values::msisdn(text).ok().as_deref().map(Key::msisdn),
        Key::public(text),
    ];
    for key in keys.into_iter().flatten() {
        let Some(handle) = store.find(&key)? else { continue };
        let privates = store[handle].provision().privates.iter();
        let one = privates.clone().find(|it| {
            key == Key::private(&it.name)
                || it.imsi.as_deref().map(Key::imsi).as_ref() == Some(&key)
        });
        let meant = privates.filter(|it| one.is_none_or(|one| one.name == it.name));
        return Ok((handle, meant.map(|it| it.name.clone()).collect()));
    }
    Err(format!("there is no subscriber {text:?}").into())
}

fn find_one(
    store: &mut Transaction<'_>,
    text: &str,
    realm: &str,
) -> Result<(Handle, String), Error> {
    match find(store, text, realm)? {
        (handle, privates) if privates.len() == 1 => Ok((handle, privates.concat())),
        (_, privates) => {
            Err(format!("{text} is shared: name one of {}", privates.join(", ")).into())
        }
    }
}

/// Leaves a whole file or none.
fn export_csv(store: &mut Transaction<'_>, path: &Path) -> Result<(), Error> {
    let mut file = create(path)?;
    let outcome = export::export(store, &mut file).and_then(|()| Ok(file.sync_all()?));
    outcome.inspect_err(|_| drop(fs::remove_file(path)))
}

fn export_xml(store: &mut Transaction<'_>, directory: &Path) -> Result<(), Error> {
    let failure = |error| format!("cannot make {}: {error}", directory.display());
    fs::create_dir_all(directory).map_err(failure)?;
    store.scan(|subscription| {
        let provision = subscription.provision();
        let private = &provision.privates[0].name;
        // No name has `#` or `%`, and a hidden file would not be imported.
        let stem = private.strip_prefix('.').map_or(private.clone(), |rest| format!("%2E{rest}"));
        provision.sets.iter().zip(1..).try_for_each(|(set, number)| {
            let mut file = create(&directory.join(format!("{stem}#{number:02}.xml")))?;
            Ok(writeln!(file, "{}", profile::document(set, private))?)
        })
    })
}

fn create(path: &Path) -> Result<File, String> {
    let file = OpenOptions::new().write(true).create_new(true).mode(0o600).open(path);
    file.map_err(|error| format!("cannot make {}: {error}", path.display()))
}
