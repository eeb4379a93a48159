//! Reading subscribers from CSV and XML files. The caller commits only if no row was bad.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io::Read;
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::edit::{self, Effect};
use super::entry::{Column, Entry};
use super::profile::Profile;
use super::{Error, values};
use crate::sheet::{Fault, Row, Rows};
use crate::store::{Key, Password, Set, Transaction};

/// Rows that share a round trip to the store.
const CHUNK: usize = 1000;
const MOST_FAULTS: usize = 20;
const MOST_CACHED_PROFILES: usize = 256;
/// Unicode's combining diacritical marks.
const ACCENTS: RangeInclusive<char> = '\u{300}'..='\u{36f}';
const SUMS: [&str; 3] = ["total", "totals", "sum"];

#[derive(Default)]
pub struct Summary {
    pub added: usize,
    pub changed: usize,
    pub unchanged: usize,
    pub warnings: Vec<String>,
}

struct Import<'a, 's> {
    store: &'a mut Transaction<'s>,
    realm: &'a str,
    may_change: bool,
    summary: Summary,
    without_credentials: usize,
    faults: Vec<String>,
    /// Where each private identity's row is.
    seen: HashMap<String, (&'a Path, u32)>,
    profiles: HashMap<String, Rc<Profile>>,
}

pub fn import(
    store: &mut Transaction<'_>,
    paths: &[PathBuf],
    realm: &str,
    may_change: bool,
) -> Result<Summary, Error> {
    let files = expand(paths)?;
    let (summary, faults, seen, profiles) = Default::default();
    let mut import = Import {
        store,
        realm,
        may_change,
        summary,
        without_credentials: 0,
        faults,
        seen,
        profiles,
    };
    // Tables first, since a profile is for a subscriber that a row may bring.
    let (documents, tables): (Vec<_>, Vec<_>) = files.iter().partition(|path| is_xml(path));
    for path in tables {
        import.table(path)?;
    }
    for chunk in documents.chunks(CHUNK) {
        chunk.iter().try_for_each(|path| import.document(path))?;
        import.store.flush()?;
    }
    import.finish()
}

pub fn read_profile(path: &Path) -> Result<Profile, String> {
    // More than any profile may have, and a limit for the wrong file.
    let (mut bytes, name) = (Vec::new(), path.display());
    let read = File::open(path).and_then(|file| file.take(1 << 20).read_to_end(&mut bytes));
    read.map_err(|error| format!("cannot read {name}: {error}"))?;
    Profile::read(&bytes).map_err(|why| format!("{name}: {why}"))
}

impl<'a> Import<'a, '_> {
    fn table(&mut self, path: &'a Path) -> Result<(), Error> {
        let file = File::open(path).map_err(Fault::from);
        let mut rows = match file.and_then(Rows::<Column>::new) {
            Ok(rows) => rows,
            Err(fault) => return self.fault(path, fault),
        };
        let ignored =
            rows.ignored.iter().map(|it| format!("{}: ignored the column {it:?}", path.display()));
        self.summary.warnings.extend(ignored);
        let mut chunk = Vec::new();
        loop {
            match rows.next() {
                Ok(Some(row)) => chunk.push((row.line, self.entry(path, &row))),
                Ok(None) => return self.apply(path, chunk),
                Err(fault) => {
                    return self.apply(path, chunk).and_then(|()| self.fault(path, fault));
                }
            }
            if chunk.len() == CHUNK {
                self.apply(path, std::mem::take(&mut chunk))?;
            }
        }
    }

    fn entry(&mut self, path: &'a Path, row: &Row<'_, Column>) -> Result<Entry, String> {
        let mut entry = Entry::parse(|column| row.cell(column), self.realm)?;
        if entry.password.as_ref().is_some_and(|it| it.starts_with('\'') || it.starts_with("=\"")) {
            return Err(
                "the password starts with a spreadsheet's mark for text, which may or may \
                        not be a part of it: give its ha1, or use `subscriber set`"
                    .into(),
            );
        }
        // It looks the same as the one character that a phone's keyboard gives.
        if entry.password.iter().flat_map(|it| it.chars()).any(|it| ACCENTS.contains(&it)) {
            return Err(
                "the password has an accent as a character of its own, as a Mac may save it: \
                        type it again, or give its ha1"
                    .into(),
            );
        }
        let is_sum = |name: &&str| SUMS.iter().any(|it| it.eq_ignore_ascii_case(name));
        let is_bare = entry.k.is_none() && entry.password.is_none() && entry.ha1.is_none();
        if let Some(name) = row.cell(Column::Private).filter(is_sum).filter(|_| is_bare) {
            let realm = self.realm;
            return Err(format!(
                "this looks like a row of sums: remove it, or write {name}@{realm}"
            ));
        }
        if let Some((file, line)) = self.seen.insert(entry.name.clone(), (path, row.line)) {
            return Err(format!("{} is on line {line} of {} too", entry.name, file.display()));
        }
        entry.profile =
            row.cell(Column::Profile).map(|cell| self.profile(path, cell)).transpose()?;
        Ok(entry)
    }

    /// A cell holds XML, or the path of a file from the table's own directory.
    fn profile(&mut self, table: &Path, cell: &str) -> Result<Rc<Profile>, String> {
        let path = (!cell.starts_with('<')).then(|| table.with_file_name("").join(cell));
        let key = path.as_ref().map_or(cell.into(), |path| path.to_string_lossy());
        if let Some(profile) = self.profiles.get(&*key) {
            return Ok(profile.clone());
        }
        let profile =
            path.as_deref().map_or_else(|| Profile::read(cell.as_bytes()), read_profile)?;
        if self.profiles.len() == MOST_CACHED_PROFILES {
            self.profiles.clear();
        }
        Ok(self.profiles.entry(key.into_owned()).or_insert(Rc::new(profile)).clone())
    }

    fn apply(&mut self, path: &Path, rows: Vec<(u32, Result<Entry, String>)>) -> Result<(), Error> {
        self.store.prefetch(rows.iter().flat_map(|(_, entry)| entry).flat_map(Entry::keys))?;
        for (line, entry) in rows {
            let outcome = entry.map_err(Error::Input).and_then(|entry| self.apply_entry(&entry));
            self.note(outcome, |what| place(path, Fault { line, what }))?;
        }
        Ok(self.store.flush()?)
    }

    fn apply_entry(&mut self, entry: &Entry) -> Result<Effect, Error> {
        let (handle, effect) = edit::apply(self.store, entry, self.may_change)?;
        let private = self.store[handle].provision().private(&entry.name);
        let is_bare =
            private.is_some_and(|it| it.aka.is_none() && it.password == Password::default());
        self.without_credentials += usize::from(is_bare && effect == Effect::Added);
        Ok(effect)
    }

    fn document(&mut self, path: &Path) -> Result<(), Error> {
        let in_file = |what| place(path, Fault { line: 0, what });
        let sets = match read_profile(path) {
            Ok(Profile::Sets(sets)) => sets,
            Ok(Profile::Services(_)) => {
                let what =
                    "this names no subscriber: give it as --profile, or in the profile column";
                return self.note(Err(what.into()), in_file);
            }
            Err(why) => return self.note(Err(why.into()), |why| why),
        };
        for (private, set) in sets {
            let outcome = self.apply_set(&private, set);
            self.note(outcome, in_file)?;
        }
        Ok(())
    }

    fn apply_set(&mut self, private: &str, set: Set) -> Result<Effect, Error> {
        let name = values::name(private, self.realm)?;
        self.store.prefetch(set.keys().chain([Key::private(&name)]))?;
        if let Some(handle) = self.store.find(&Key::private(&name))? {
            return edit::put_set(self.store, handle, &set);
        }
        let profile = Some(Rc::new(Profile::Sets(vec![(name.clone(), set)])));
        self.apply_entry(&Entry { name, profile, ..Entry::default() })
    }

    fn fault(&mut self, path: &Path, fault: Fault) -> Result<(), Error> {
        self.note(Err(place(path, fault).into()), |why| why)
    }

    /// Fails once there is no use in going on.
    fn note(
        &mut self,
        outcome: Result<Effect, Error>,
        locate: impl FnOnce(String) -> String,
    ) -> Result<(), Error> {
        match outcome {
            Ok(Effect::Added) => self.summary.added += 1,
            Ok(Effect::Changed) => self.summary.changed += 1,
            Ok(Effect::Unchanged) => self.summary.unchanged += 1,
            Err(Error::Input(why)) => self.faults.push(locate(why)),
            Err(other) => return Err(other),
        }
        if self.faults.len() < MOST_FAULTS {
            Ok(())
        } else {
            Err(self.refusal(", and there may be more"))
        }
    }

    fn refusal(&self, more: &str) -> Error {
        format!("nothing was imported, because of these faults{more}:\n{}", self.faults.join("\n"))
            .into()
    }

    fn finish(mut self) -> Result<Summary, Error> {
        if !self.faults.is_empty() {
            return Err(self.refusal(""));
        }
        if let count @ 1.. = self.without_credentials {
            let warning =
                format!("{count} of those added cannot register: no keys and no password");
            self.summary.warnings.push(warning);
        }
        Ok(self.summary)
    }
}

fn place(path: &Path, Fault { line, what }: Fault) -> String {
    match line {
        0 => format!("{}: {what}", path.display()),
        _ => format!("{}:{line}: {what}", path.display()),
    }
}

/// A directory stands for its XML files.
fn expand(paths: &[PathBuf]) -> Result<Vec<PathBuf>, String> {
    let mut files = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let entries = fs::read_dir(path).and_then(|it| it.map(|it| Ok(it?.path())).collect());
        let mut found: Vec<PathBuf> =
            entries.map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        // macOS leaves `._NAME` beside each file that it copies.
        found.retain(|it| {
            is_xml(it) && !it.file_name().is_some_and(|it| it.as_encoded_bytes().starts_with(b"."))
        });
        if found.is_empty() {
            return Err(format!("{} holds no XML file", path.display()));
        }
        found.sort();
        files.append(&mut found);
    }
    Ok(files)
}

fn is_xml(path: &Path) -> bool {
    path.extension().is_some_and(|it| it.eq_ignore_ascii_case("xml"))
}
