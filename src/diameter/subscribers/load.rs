//! From the rows of a file to a table. A file with one bad row gives none.

use std::collections::{BTreeSet, HashMap};
use std::io::Read;
use std::sync::Arc;

use super::columns::Column;
use super::exact::Exact;
use super::ranges::{Ranges, Span};
use super::{Block, MAX_TARGETS, NamePattern, Record, Table, key_of, key_of_pattern};
use crate::control::config::Name;
use crate::diameter::identity::{Identity, Plan};
use crate::diameter::subscriber;
use crate::sheet::{Fault, Row, Rows};

const MAX_ROWS: usize = 200_000_000;
/// A name that is in no row costs a look-up for each.
const MAX_SHAPES: usize = 128;

/// The names that the configuration gives, in its order.
#[derive(Clone, Debug, Default)]
pub struct Vocabulary {
    /// By position. One that is no longer in the file has an empty name.
    pub pools: Vec<Arc<str>>,
    pub sites: Vec<Arc<str>>,
    /// A route redirects by the table, so `pool` may name a host elsewhere.
    pub allows_other_hosts: bool,
}

struct Loader<'a> {
    vocabulary: &'a Vocabulary,
    /// Each with its line.
    keys: Vec<(u64, Record, u32)>,
    spans: Vec<Span>,
    shapes: BTreeSet<(usize, usize)>,
    targets: Vec<Arc<str>>,
    /// By name in lower case.
    target_indexes: HashMap<String, usize>,
}

/// Returns the headings that it ignored too.
pub fn load(file: impl Read, vocabulary: &Vocabulary) -> Result<(Table, Vec<String>), Fault> {
    let (mut rows, mut count) = (Rows::new(file)?, 0);
    let (keys, spans, shapes) = Default::default();
    let targets = vocabulary.pools.clone();
    let target_indexes = targets.iter().map(|name| name.to_string()).zip(0..).collect();
    let mut loader = Loader { vocabulary, keys, spans, shapes, targets, target_indexes };
    while let Some(row) = rows.next()? {
        count += 1;
        let added = match count {
            ..=MAX_ROWS => loader.add(&row),
            _ => Err(format!("a table has at most {MAX_ROWS} rows")),
        };
        added.map_err(|what| Fault { line: row.line, what })?;
    }
    Ok((loader.finish(count)?, rows.ignored))
}

impl Loader<'_> {
    fn add(&mut self, row: &Row<'_, Column>) -> Result<(), String> {
        let imsi = block(row, Plan::Imsi, Column::Imsi, Column::ImsiTo)?;
        let msisdn = block(row, Plan::Msisdn, Column::Msisdn, Column::MsisdnTo)?;
        let pattern = row.cell(Column::Identity).map(NamePattern::parse).transpose()?;
        if imsi.is_none() && msisdn.is_none() && pattern.is_none() {
            return Err("this row has no imsi, msisdn or identity".into());
        }
        let target = row.cell(Column::Pool).map(|name| self.target(name)).transpose()?;
        // An SLF may share its file with the proxies, and has no use for their sites.
        let site = row.cell(Column::Site).filter(|_| !self.vocabulary.pools.is_empty());
        let site = site.map(|name| self.site(name)).transpose()?;

        let single = |block| match block {
            Some(Block::Single(number)) => Some(Identity::Number(number)),
            _ => None,
        };
        let is_whole = pattern.as_ref().is_some_and(|pattern| pattern.suffix.is_none());
        let name = row.cell(Column::Identity).filter(|_| is_whole);
        let singles = [single(imsi), name.map(|it| Identity::parse(it.as_bytes())), single(msisdn)];
        let key = singles.iter().flatten().next().map(|&first| subscriber::hash(first) as u32);
        let user = Record::new(target, site, key);
        self.keys.extend(singles.into_iter().flatten().map(|it| (key_of(it), user, row.line)));

        let (record, before) = (user.without_key(), self.spans.len());
        self.spans.extend([imsi, msisdn].into_iter().filter_map(|block| match block? {
            Block::Range { first, last } => {
                Some(Span { first: first.0, last: last.0, record, line: row.line })
            }
            Block::Single(_) => None,
        }));
        let mut has_many = self.spans.len() > before;
        if let Some(NamePattern { prefix, suffix: Some(suffix) }) = &pattern {
            self.keys.push((key_of_pattern(prefix, suffix), record, row.line));
            self.shapes.insert((prefix.len(), suffix.len()));
            has_many = true;
        }
        if has_many && !record.has_place() {
            Err("a range needs a pool or a site".into())
        } else if self.shapes.len() > MAX_SHAPES {
            Err(format!("patterns may have at most {MAX_SHAPES} different lengths"))
        } else {
            Ok(())
        }
    }

    fn target(&mut self, text: &str) -> Result<usize, String> {
        let known = |text: &str| self.target_indexes.get(text).copied();
        if let Some(index) = known(text).or_else(|| known(&text.to_ascii_lowercase())) {
            return Ok(index);
        }
        let Name(name) = text.parse().map_err(|why| format!("{text:?} is no host name: {why}"))?;
        if !self.vocabulary.allows_other_hosts {
            return Err(format!("no pool is called {text:?}"));
        } else if self.targets.len() == MAX_TARGETS {
            return Err(format!("a table names at most {MAX_TARGETS} pools"));
        }
        self.target_indexes.insert(name.to_string(), self.targets.len());
        self.targets.push(name);
        Ok(self.targets.len() - 1)
    }

    fn site(&self, text: &str) -> Result<usize, String> {
        let site = self.vocabulary.sites.iter().position(|site| site.eq_ignore_ascii_case(text));
        site.ok_or_else(|| format!("no instance is at a site called {text:?}"))
    }

    fn finish(mut self, rows: usize) -> Result<Table, Fault> {
        let ranges = Ranges::new(self.spans).map_err(|[one, other]| Fault {
            line: one.max(other),
            what: format!(
                "this range overlaps that of line {}, and neither lies inside the other",
                one.min(other)
            ),
        })?;
        for row in self.keys.chunk_by_mut(|one, next| one.2 == next.2) {
            // So a user's phone number leads where the range of their IMSI does.
            let of_range = row.iter().find_map(|&(key, ..)| ranges.get(key)).unwrap_or_default();
            row.iter_mut().for_each(|(_, record, _)| *record = record.or(of_range));
        }
        let mut exact = Exact::with_room_for(self.keys.len());
        for &(key, record, line) in &self.keys {
            if exact.insert(key, record) != record {
                let earlier = self.keys.iter().find(|it| it.0 == key).map_or(0, |it| it.2);
                let what = format!(
                    "line {earlier} gives one of these identities another user, pool or site"
                );
                return Err(Fault { line, what });
            }
        }
        let mut shapes = Vec::from_iter(self.shapes);
        shapes.sort_by_key(|&(before, after)| std::cmp::Reverse((before + after, before)));
        Ok(Table { exact, ranges, shapes, targets: self.targets, rows })
    }
}

fn block(
    row: &Row<'_, Column>,
    plan: Plan,
    from: Column,
    to: Column,
) -> Result<Option<Block>, String> {
    match (row.cell(from), row.cell(to)) {
        (None, None) => Ok(None),
        (None, Some(last)) => Err(format!("the range up to {last:?} has no start")),
        (Some(text), None) => Block::parse(plan, text).map(Some),
        (Some(first), Some(last)) => Block::range(plan, first, last).map(Some),
    }
}
