//! Subscriptions that have been read, and are changed in memory until they are written back.

use std::collections::{HashMap, HashSet};
use std::ops::{Index, IndexMut};

use serde::Serialize;

use super::sql::{Param, Row, Sql, Statement};
use super::{Access, Error, Key, Notice, Provision, State, outbox};

macro_rules! find {
    ($lock:literal) => {
        Statement {
            sqlite: "SELECT id, provision, state, key
                FROM identities JOIN subscriptions ON id = subscription WHERE key = ?1",
            postgres: concat!(
                "SELECT id, provision, state, key
                FROM (SELECT * FROM identities WHERE key = ANY($1) ORDER BY subscription) AS keys,
                LATERAL (SELECT * FROM subscriptions WHERE id = subscription OFFSET 0 ",
                $lock,
                ") AS found"
            ),
        }
    };
}
const READ: Statement = find!("");
/// In the order of their ids, so that front ends cannot deadlock.
const LOCK: Statement = find!("FOR UPDATE");
const EXISTS: Statement = Statement::common("SELECT count(*) FROM identities WHERE key = $1");
const PAGE: Statement = Statement::common(
    "SELECT id, provision, state FROM subscriptions WHERE id > $1 ORDER BY id LIMIT 1000",
);
const LAST_ID: Statement = Statement::common("SELECT coalesce(max(id), 0) FROM subscriptions");
const SAVE_STATE: Statement = Statement {
    sqlite: "UPDATE subscriptions SET state = ?2 WHERE id = ?1",
    postgres: "UPDATE subscriptions SET state = ($2::text[])[array_position($1::bigint[], id)]
        WHERE id = ANY($1)",
};
const SAVE: Statement = Statement {
    sqlite: "INSERT OR REPLACE INTO subscriptions VALUES (?1, ?2, ?3)",
    postgres: "INSERT INTO subscriptions SELECT * FROM unnest($1::bigint[], $2::text[], $3::text[])
        ON CONFLICT (id) DO UPDATE SET provision = excluded.provision, state = excluded.state",
};
const DELETE: Statement = Statement {
    sqlite: "DELETE FROM subscriptions WHERE id = ?1",
    postgres: "DELETE FROM subscriptions WHERE id = ANY($1)",
};
const SAVE_KEYS: Statement = Statement {
    sqlite: "INSERT OR REPLACE INTO identities VALUES (?1, ?2)",
    postgres: "INSERT INTO identities SELECT * FROM unnest($1::text[], $2::bigint[])
        ON CONFLICT (key) DO UPDATE SET subscription = excluded.subscription",
};
const DELETE_KEYS: Statement = Statement {
    sqlite: "DELETE FROM identities WHERE key = ?1",
    postgres: "DELETE FROM identities WHERE key = ANY($1)",
};
const RETIRED: Statement = Statement {
    sqlite: "SELECT fingerprint, sqn FROM retired_sims WHERE fingerprint = ?1",
    postgres: "SELECT fingerprint, sqn FROM retired_sims WHERE fingerprint = ANY($1)",
};
const RETIRE: Statement = Statement {
    sqlite: "INSERT INTO retired_sims VALUES (?1, ?2)
        ON CONFLICT DO UPDATE SET sqn = max(sqn, excluded.sqn)",
    postgres: "INSERT INTO retired_sims SELECT * FROM unnest($1::text[], $2::bigint[])
        ON CONFLICT (fingerprint) DO UPDATE SET sqn = greatest(retired_sims.sqn, excluded.sqn)",
};

pub struct Subscription {
    id: i64,
    provision: Provision,
    pub state: State,
    /// To be sent if the transaction commits.
    pub notices: Vec<Notice>,
    stored_state: State,
    is_reprovisioned: bool,
}

/// Good until the next [`Transaction::flush`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Handle(usize);

/// Rolls back unless it is committed.
pub struct Transaction<'a> {
    pub(super) sql: &'a mut dyn Sql,
    access: Access,
    is_open: bool,
    loaded: Vec<Subscription>,
    by_id: HashMap<i64, Handle>,
    by_key: HashMap<Key, Option<Handle>>,
    /// Keys of rows that cannot be read, each with the row's id.
    damaged: HashMap<Key, i64>,
    moved_keys: HashSet<Key>,
    /// The last sequence number of each SIM that has been taken out.
    retired: HashMap<String, u64>,
    last_id: Option<i64>,
}

impl Subscription {
    fn new(id: i64, provision: Provision, state: State) -> Subscription {
        let (stored_state, notices) = (state.clone(), Vec::new());
        Subscription { id, provision, state, notices, stored_state, is_reprovisioned: false }
    }

    fn read(row: &Row) -> Option<Subscription> {
        let provision: Provision = serde_json::from_str(row.text(1)).ok()?;
        let state: State = serde_json::from_str(row.text(2)).ok()?;
        let mut sets = state.registrations.iter().map(|it| &it.set).chain(&state.unregistered);
        let is_sound = !provision.privates.is_empty()
            && provision.sets.iter().all(|set| set.xml.is_char_boundary(set.private_at))
            && sets.all(|&set| set < provision.sets.len());
        is_sound.then(|| Subscription::new(row.int(0), provision, state))
    }

    pub fn provision(&self) -> &Provision {
        &self.provision
    }

    pub fn parts(&mut self) -> (&Provision, &mut State, &mut Vec<Notice>) {
        (&self.provision, &mut self.state, &mut self.notices)
    }
}

impl<'a> Transaction<'a> {
    pub(super) fn begin(sql: &'a mut dyn Sql, access: Access) -> Result<Transaction<'a>, Error> {
        let transaction = Transaction {
            sql,
            access,
            is_open: true,
            loaded: Vec::new(),
            by_id: HashMap::new(),
            by_key: HashMap::new(),
            damaged: HashMap::new(),
            moved_keys: HashSet::new(),
            retired: HashMap::new(),
            last_id: None,
        };
        transaction.sql.begin(access)?;
        Ok(transaction)
    }

    /// Reads, with one statement, what [`Transaction::find`] will be asked for.
    pub fn prefetch(&mut self, keys: impl IntoIterator<Item = Key>) -> Result<(), Error> {
        let mut wanted = Vec::new();
        for key in keys {
            if !self.by_key.contains_key(&key) {
                self.by_key.insert(key.clone(), None);
                wanted.push(key);
            }
        }
        let statement = if self.access == Access::Read { READ } else { LOCK };
        for row in statement.run(self.sql, &[Param::texts(&wanted, |key| &key.0)])? {
            let (id, key) = (row.int(0), Key(row.text(3).to_owned()));
            let known = self.by_id.get(&id).copied();
            match known.or_else(|| Some(self.keep(Subscription::read(&row)?))) {
                None => self.damaged.insert(key, id).map(drop),
                handle => self.by_key.insert(key, handle).map(drop),
            };
        }
        Ok(())
    }

    pub fn find(&mut self, key: &Key) -> Result<Option<Handle>, Error> {
        if !self.by_key.contains_key(key) {
            self.prefetch([key.clone()])?;
        }
        match self.damaged.get(key) {
            Some(&id) => Err(damage(id)),
            None => Ok(self.by_key[key]),
        }
    }

    /// Whether [`Transaction::find`] fails for this key alone, and the transaction can go on.
    pub fn is_damaged(&self, key: &Key) -> bool {
        self.damaged.contains_key(key)
    }

    /// Locks nothing.
    pub fn exists(&mut self, key: &Key) -> Result<bool, Error> {
        Ok(EXISTS.number(self.sql, &[Param::Text(&key.0)])? > 0)
    }

    /// Every stored subscription, oldest first.
    pub fn scan<E: From<Error>>(
        &mut self,
        mut visit: impl FnMut(&Subscription) -> Result<(), E>,
    ) -> Result<(), E> {
        let mut last = 0;
        loop {
            let rows = PAGE.run(self.sql, &[Param::Int(last)])?;
            if rows.is_empty() {
                return Ok(());
            }
            for row in &rows {
                last = row.int(0);
                visit(&Subscription::read(row).ok_or_else(|| damage(last))?)?;
            }
        }
    }

    /// An empty one, which is stored only if it is given a provision.
    pub fn create(&mut self) -> Result<Handle, Error> {
        assert_eq!(self.access, Access::Provision, "only one transaction may hand out ids");
        let id = 1 + self.last_id.map_or_else(|| LAST_ID.number(self.sql, &[]), Ok)?;
        self.last_id = Some(id);
        Ok(self.keep(Subscription::new(id, Provision::default(), State::default())))
    }

    /// Returns the old provision, or else a key of the new one and the subscription that has it.
    /// One with no private identity removes the subscription. The state is the caller's to mend.
    pub fn reprovision(
        &mut self,
        handle: Handle,
        new: Provision,
    ) -> Result<Result<Provision, (Key, Handle)>, Error> {
        let mut keys = HashSet::new();
        for key in new.keys() {
            if let Some(owner) = self.find(&key)?.filter(|&owner| owner != handle) {
                return Ok(Err((key, owner)));
            }
            keys.insert(key);
        }
        let subscription = &mut self.loaded[handle.0];
        let old = std::mem::replace(&mut subscription.provision, new);
        subscription.is_reprovisioned = true;
        for private in &old.privates {
            let (sim, sqn) = (private.sim_fingerprint(), subscription.state.sqn(&private.name));
            let kept = subscription.provision.private(&private.name);
            if kept.and_then(|it| it.sim_fingerprint()) != sim && sqn > 0 {
                let last = sim.map(|sim| self.retired.entry(sim).or_default());
                last.into_iter().for_each(|last| *last = sqn.max(*last));
            }
        }
        for key in keys.symmetric_difference(&old.keys().collect()) {
            self.by_key.insert(key.clone(), keys.contains(key).then_some(handle));
            self.moved_keys.insert(key.clone());
        }
        Ok(Ok(old))
    }

    /// Writes the changes so far, and forgets what was read. The locks stay.
    pub fn flush(&mut self) -> Result<(), Error> {
        self.carry_sequence_numbers()?;
        let (mut states, mut wholes, mut gone) = (Vec::new(), Vec::new(), Vec::new());
        let mut notices = Vec::new();
        for it in &mut self.loaded {
            if it.provision.privates.is_empty() {
                gone.push(it.id);
            } else if it.is_reprovisioned {
                wholes.push((it.id, to_json(&it.provision), to_json(&it.state)));
            } else if it.state != it.stored_state {
                states.push((it.id, to_json(&it.state)));
            }
            notices.extend(it.notices.drain(..).map(|notice| (it.id, notice)));
        }
        let ids = Param::ints(&states, |it| it.0);
        SAVE_STATE.run(self.sql, &[ids, Param::texts(&states, |it| &it.1)])?;
        let (ids, provisions) =
            (Param::ints(&wholes, |it| it.0), Param::texts(&wholes, |it| &it.1));
        SAVE.run(self.sql, &[ids, provisions, Param::texts(&wholes, |it| &it.2)])?;
        DELETE.run(self.sql, &[Param::Ints(gone)])?;
        self.save_keys()?;
        outbox::post(self.sql, &notices)?;

        self.loaded.clear();
        self.by_id.clear();
        self.by_key.clear();
        Ok(())
    }

    /// Returns once the changes are on disk. After an error they may or may not be.
    pub fn commit(mut self) -> Result<(), Error> {
        self.flush()?;
        self.sql.commit()?;
        self.is_open = false;
        Ok(())
    }

    fn keep(&mut self, subscription: Subscription) -> Handle {
        let handle = Handle(self.loaded.len());
        self.by_id.insert(subscription.id, handle);
        self.loaded.push(subscription);
        handle
    }

    fn save_keys(&mut self) -> Result<(), Error> {
        let (mut held, mut freed) = (Vec::new(), Vec::new());
        for key in self.moved_keys.drain() {
            match self.by_key[&key] {
                Some(handle) => held.push((key.0, self.loaded[handle.0].id)),
                None => freed.push(key.0),
            }
        }
        held.sort_unstable();
        SAVE_KEYS
            .run(self.sql, &[Param::texts(&held, |it| &it.0), Param::ints(&held, |it| it.1)])?;
        DELETE_KEYS.run(self.sql, &[Param::texts(&freed, |key| key)]).map(drop)
    }

    /// A SIM that is taken out and put back goes on from the number that it had reached.
    fn carry_sequence_numbers(&mut self) -> Result<(), Error> {
        let retired = Vec::from_iter(self.retired.drain());
        let numbers = Param::ints(&retired, |it| it.1 as i64);
        RETIRE.run(self.sql, &[Param::texts(&retired, |it| &it.0), numbers])?;

        let mut sims = HashMap::new();
        for (at, it) in self.loaded.iter().enumerate().filter(|(_, it)| it.is_reprovisioned) {
            for private in &it.provision.privates {
                sims.extend(private.sim_fingerprint().map(|sim| (sim, (at, private.name.clone()))));
            }
        }
        let fingerprints = Param::Texts(sims.keys().map(String::as_str).collect());
        for row in RETIRED.run(self.sql, &[fingerprints])? {
            let (at, private) = &sims[row.text(0)];
            let device = self.loaded[*at].state.device(private);
            device.sqn = device.sqn.max(row.int(1) as u64);
        }
        Ok(())
    }
}

impl Drop for Transaction<'_> {
    fn drop(&mut self) {
        if self.is_open {
            self.sql.roll_back();
        }
    }
}

impl Index<Handle> for Transaction<'_> {
    type Output = Subscription;

    fn index(&self, handle: Handle) -> &Subscription {
        &self.loaded[handle.0]
    }
}

impl IndexMut<Handle> for Transaction<'_> {
    fn index_mut(&mut self, handle: Handle) -> &mut Subscription {
        &mut self.loaded[handle.0]
    }
}

/// Without the parser's complaint, which may quote a key.
fn damage(id: i64) -> Error {
    Error::Unusable(format!("the row of `subscriptions` with id {id} is damaged"))
}

pub(super) fn to_json(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("the model has no map whose keys are not text")
}
