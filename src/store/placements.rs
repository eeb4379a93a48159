//! Where each registered device is: the CFDs write it, and a CFS reads it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::sql::{Param, Row, Statement, millis};
use super::transaction::to_json;
use super::{Error, Transaction};

/// A retransmission may bring an older REGISTER after a newer one.
macro_rules! place {
    ($rows:literal) => {
        concat!(
            "INSERT INTO locations ",
            $rows,
            " ON CONFLICT (identity, device) DO UPDATE SET pcscf = excluded.pcscf,
            scscf = excluded.scscf, network = excluded.network, expires = excluded.expires,
            has_lcf = excluded.has_lcf, call_id = excluded.call_id, cseq = excluded.cseq,
            phone = excluded.phone
            WHERE excluded.call_id <> locations.call_id OR excluded.cseq >= locations.cseq"
        )
    };
}
const PLACE: Statement = Statement {
    sqlite: place!("VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10)"),
    postgres: place!(
        "SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::text[],
        $6::bigint[], $7::bigint[], $8::text[], $9::bigint[], $10::text[])"
    ),
};
const DEPART: Statement = Statement {
    sqlite: "DELETE FROM locations
        WHERE identity = ?1 AND +scscf = ?2 AND substr(device, 1, length(?3)) = ?3",
    postgres: "DELETE FROM locations WHERE identity = ANY($1) AND EXISTS (
        SELECT 1 FROM unnest($1::text[], $2::text[], $3::text[]) AS gone (who, at, start)
        WHERE who = identity AND at = scscf AND starts_with(device, start) OFFSET 0)",
};
const EXPIRE: Statement = Statement {
    sqlite: "DELETE FROM locations WHERE (identity, device) IN
        (SELECT identity, device FROM locations WHERE expires <= ?1 LIMIT ?2) RETURNING 1",
    postgres: "DELETE FROM locations WHERE ctid = ANY(ARRAY(SELECT ctid FROM locations
        WHERE expires <= $1 ORDER BY expires LIMIT $2 FOR UPDATE SKIP LOCKED)) RETURNING 1::bigint",
};
const FIND: Statement = Statement {
    sqlite: "SELECT * FROM locations WHERE identity = ?1 AND +expires > ?2",
    postgres: "SELECT * FROM locations WHERE identity = ANY($1) AND expires + 0 > $2",
};
const NOTE_NETWORK: Statement = Statement::common(
    "INSERT INTO networks VALUES ($1, $2)
    ON CONFLICT (name) DO UPDATE SET until = excluded.until WHERE networks.until < excluded.until",
);
const NETWORKS: Statement = Statement::common("SELECT name FROM networks WHERE until > $1");

/// The statements about one kind of CSCF. Each walks that kind's index.
struct Queries {
    count: Statement,
    survey: Statement,
    untried: Statement,
}

#[rustfmt::skip]
macro_rules! queries {
    ($column:literal) => {
        Queries {
            count: Statement::common(concat!(
                "SELECT count(DISTINCT identity) FROM locations WHERE ", $column, " = $1"
            )),
            survey: Statement::common(concat!(
                "SELECT count(*), CAST(coalesce(sum(1 - lcf), 0) AS bigint) FROM (
                SELECT min(has_lcf) AS lcf FROM locations WHERE ", $column, " = $1
                AND expires + 0 > $2 AND $3 IN ('', network) GROUP BY identity) AS users"
            )),
            untried: Statement::common(concat!(
                "SELECT DISTINCT identity FROM locations AS it WHERE ", $column, " = $1
                AND expires + 0 > $2 AND $3 IN ('', network) AND identity > $4 AND NOT EXISTS (
                SELECT 1 FROM moves WHERE order_id = $5 AND identity = it.identity LIMIT 1 OFFSET 0)
                ORDER BY identity LIMIT $6"
            )),
        }
    };
}

#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    /// A public identity.
    pub user: String,
    /// Tells it from the user's others.
    pub device: String,
    /// Each as a host and a port.
    pub pcscf: String,
    pub scscf: String,
    /// The P-CSCF's.
    pub network: String,
    /// Since the Unix epoch.
    pub expires: Duration,
    pub has_lcf: bool,
    /// Of the phone's REGISTER.
    pub call_id: String,
    pub cseq: u32,
    pub phone: Phone,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Phone {
    pub private: String,
    pub contact: String,
    pub has_sim: bool,
}

/// Ends the placements of a user at one S-CSCF whose `device` starts so.
#[derive(Clone, Debug, PartialEq)]
pub struct Departure {
    pub user: String,
    pub scscf: String,
    pub device: String,
}

/// The users of one CSCF.
#[derive(Clone, Debug)]
pub struct Site {
    pub is_pcscf: bool,
    pub place: String,
    /// Only those who came through this network, unless it is empty.
    pub network: String,
}

impl Site {
    pub fn has(&self, it: &Placement) -> bool {
        self.place_of(it) == self.place && (self.network.is_empty() || self.network == it.network)
    }

    /// Of the device's CSCF of the same kind.
    pub fn place_of<'a>(&self, it: &'a Placement) -> &'a str {
        if self.is_pcscf { &it.pcscf } else { &it.scscf }
    }

    fn queries(&self) -> Queries {
        if self.is_pcscf { queries!("pcscf") } else { queries!("scscf") }
    }

    fn parameters(&self, now: Duration) -> Vec<Param<'_>> {
        vec![Param::Text(&self.place), Param::Int(millis(now)), Param::Text(&self.network)]
    }
}

impl Transaction<'_> {
    /// They are in the order in which they came.
    pub fn place(&mut self, mut all: Vec<&Placement>) -> Result<(), Error> {
        // One statement cannot change a row twice, and CFDs that lock in one order cannot deadlock.
        all.sort_by_key(|it| (&it.user, &it.device));
        all.dedup_by(|later, kept| {
            let is_same = (&later.user, &later.device) == (&kept.user, &kept.device);
            if is_same && (later.call_id != kept.call_id || later.cseq >= kept.cseq) {
                *kept = later;
            }
            is_same
        });
        let phones = Vec::from_iter(all.iter().map(|it| to_json(&it.phone)));
        let columns = [
            Param::texts(&all, |it| &it.user),
            Param::texts(&all, |it| &it.device),
            Param::texts(&all, |it| &it.pcscf),
            Param::texts(&all, |it| &it.scscf),
            Param::texts(&all, |it| &it.network),
            Param::ints(&all, |it| millis(it.expires)),
            Param::ints(&all, |it| it.has_lcf.into()),
            Param::texts(&all, |it| &it.call_id),
            Param::ints(&all, |it| it.cseq.into()),
            Param::texts(&phones, |it| it),
        ];
        PLACE.run(self.sql, &columns).map(drop)
    }

    pub fn depart(&mut self, all: &[&Departure]) -> Result<(), Error> {
        let columns = [
            Param::texts(all, |it| &it.user),
            Param::texts(all, |it| &it.scscf),
            Param::texts(all, |it| &it.device),
        ];
        DEPART.run(self.sql, &columns).map(drop)
    }

    /// Returns how many it has removed.
    pub fn expire_placements(&mut self, now: Duration, most: usize) -> Result<usize, Error> {
        Ok(EXPIRE.run(self.sql, &[Param::Int(millis(now)), Param::Int(most as i64)])?.len())
    }

    pub fn placements(&mut self, now: Duration, users: Vec<&str>) -> Result<Vec<Placement>, Error> {
        let rows = FIND.run(self.sql, &[Param::Texts(users), Param::Int(millis(now))])?;
        Ok(rows.iter().map(placement).collect())
    }

    /// From the index alone, so with any that have just run out, and whatever their network.
    pub fn count_users(&mut self, site: &Site) -> Result<u64, Error> {
        site.queries().count.number(self.sql, &[Param::Text(&site.place)]).map(|it| it as u64)
    }

    /// All the users, and those who have a phone with no LCF.
    pub fn survey(&mut self, now: Duration, site: &Site) -> Result<[u64; 2], Error> {
        let rows = site.queries().survey.run(self.sql, &site.parameters(now))?;
        Ok([0, 1].map(|column| rows.first().map_or(0, |row| row.int(column) as u64)))
    }

    /// The next users after `after` of whom the order has no move.
    pub fn untried_users(
        &mut self,
        now: Duration,
        (order, site): (u64, &Site),
        after: &str,
        most: usize,
    ) -> Result<Vec<String>, Error> {
        let mut parameters = site.parameters(now);
        parameters.extend([Param::Text(after), Param::Int(order as i64), Param::Int(most as i64)]);
        let rows = site.queries().untried.run(self.sql, &parameters)?;
        Ok(rows.iter().map(|row| row.text(0).to_owned()).collect())
    }

    /// A user may be registered through this network until then.
    pub fn note_network(&mut self, name: &str, until: Duration) -> Result<(), Error> {
        NOTE_NETWORK.run(self.sql, &[Param::Text(name), Param::Int(millis(until))]).map(drop)
    }

    pub fn networks_in_use(&mut self, now: Duration) -> Result<Vec<String>, Error> {
        let rows = NETWORKS.run(self.sql, &[Param::Int(millis(now))])?;
        Ok(rows.iter().map(|row| row.text(0).to_owned()).collect())
    }
}

/// A phone that cannot be read has no contact, so it stays, and the account says so.
fn placement(row: &Row) -> Placement {
    let text = |column| row.text(column).to_owned();
    Placement {
        user: text(0),
        device: text(1),
        pcscf: text(2),
        scscf: text(3),
        network: text(4),
        expires: Duration::from_millis(row.int(5) as u64),
        has_lcf: row.int(6) != 0,
        call_id: text(7),
        cseq: row.int(8) as u32,
        phone: row.json(9).unwrap_or_default(),
    }
}
