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
            phone = excluded.phone, recorded = excluded.recorded
            WHERE excluded.call_id <> locations.call_id OR excluded.cseq >= locations.cseq"
        )
    };
}
const PLACE: Statement = Statement {
    sqlite: place!("VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, ?10, ?11)"),
    postgres: place!(
        "SELECT * FROM unnest($1::text[], $2::text[], $3::text[], $4::text[], $5::text[],
        $6::bigint[], $7::bigint[], $8::text[], $9::bigint[], $10::text[], $11::bigint[])"
    ),
};
const DEPART: Statement = Statement {
    sqlite: "DELETE FROM locations
        WHERE identity = ?1 AND +scscf = ?2 AND substr(device, 1, length(?3)) = ?3",
    postgres: "DELETE FROM locations WHERE identity = ANY($1) AND EXISTS (
        SELECT 1 FROM unnest($1::text[], $2::text[], $3::text[]) AS gone (who, at, start)
        WHERE who = identity AND at = scscf AND starts_with(device, start) OFFSET 0)",
};
const KEEP_ONLY: Statement = Statement {
    sqlite: "DELETE FROM locations WHERE identity = ?1 AND recorded < min(?2, ?3)
        AND instr(?4, substr(device, instr(device, char(10)))) = 0",
    postgres: "DELETE FROM locations WHERE identity = ANY($1) AND recorded < $2 AND EXISTS (
        SELECT 1 FROM unnest($1::text[], $3::bigint[], $4::text[]) AS listed (who, before, devices)
        WHERE who = identity AND recorded < before
        AND strpos(devices, substr(device, strpos(device, chr(10)))) = 0 OFFSET 0)",
};
const FOLLOW: Statement =
    Statement::common("UPDATE locations SET scscf = $1 WHERE identity = $2 AND scscf || '' = $3");
/// As a subquery of the next, it would have SQLite walk the whole table.
const EXPIRED: Statement = Statement {
    sqlite: "SELECT identity FROM locations WHERE expires <= ?1 LIMIT ?2",
    postgres: "SELECT identity FROM locations WHERE expires <= $1
        ORDER BY expires LIMIT $2 FOR UPDATE SKIP LOCKED",
};
const EXPIRE: Statement = Statement {
    sqlite: "DELETE FROM locations WHERE identity = ?1 AND +expires <= ?2",
    postgres: "DELETE FROM locations WHERE identity = ANY($1) AND expires + 0 <= $2",
};
const FIND: Statement = Statement {
    sqlite: "SELECT * FROM locations WHERE identity = ?1 AND +expires > ?2",
    postgres: "SELECT * FROM locations WHERE identity = ANY($1) AND expires + 0 > $2",
};
const NOTE_NETWORK: Statement = Statement::common(
    "INSERT INTO networks VALUES ($1, $2)
    ON CONFLICT (name) DO UPDATE SET until = excluded.until WHERE networks.until < excluded.until",
);
const FORGET_NETWORKS: Statement = Statement::common("DELETE FROM networks WHERE until <= $1");
const NETWORKS: Statement = Statement::common("SELECT name FROM networks WHERE until > $1");

/// The statements about one kind of CSCF. Each walks that kind's index.
struct Queries {
    count: Statement,
    survey: Statement,
    page: Statement,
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
            // With `=`, PostgreSQL could take its order from the primary key, and walk every node.
            page: Statement::common(concat!(
                "SELECT identity, CAST(max(CASE WHEN expires > $1 AND $2 IN ('', network)
                AND NOT EXISTS (SELECT 1 FROM moves WHERE order_id = $3 AND identity = it.identity
                LIMIT 1 OFFSET 0) THEN 1 ELSE 0 END) AS bigint) FROM locations AS it
                WHERE (", $column, ", identity) > ($4, $5) AND ", $column, " <= $4
                GROUP BY ", $column, ", identity ORDER BY ", $column, ", identity LIMIT $6"
            )),
        }
    };
}

#[derive(Clone, Debug, PartialEq)]
pub struct Placement {
    /// A public identity.
    pub user: String,
    /// Tells it from the user's others: a private identity, and an instance between line feeds.
    pub device: String,
    /// Each as a host and a port.
    pub pcscf: String,
    pub scscf: String,
    /// The P-CSCF's.
    pub network: String,
    /// Both since the Unix epoch.
    pub recorded: Duration,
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

/// Ends the placements of a user that were recorded before then, and whose instance is not listed.
#[derive(Clone, Debug, PartialEq)]
pub struct Listing {
    pub user: String,
    pub devices: String,
    pub before: Duration,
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

    /// A user has one S-CSCF: that of their latest registration. This is it, if it is another.
    pub fn later_scscf<'a>(&self, own: &'a [Placement]) -> Option<&'a str> {
        let latest = own.iter().max_by_key(|it| (it.recorded, it.scscf != self.place))?;
        (!self.is_pcscf && latest.scscf != self.place).then_some(&latest.scscf)
    }

    fn queries(&self) -> Queries {
        if self.is_pcscf { queries!("pcscf") } else { queries!("scscf") }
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
            Param::ints(&all, |it| millis(it.recorded)),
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

    pub fn keep_only(&mut self, all: &[&Listing]) -> Result<(), Error> {
        let columns = [
            Param::texts(all, |it| &it.user),
            Param::Int(all.iter().map(|it| millis(it.before)).max().unwrap_or(0)),
            Param::ints(all, |it| millis(it.before)),
            Param::texts(all, |it| &it.devices),
        ];
        KEEP_ONLY.run(self.sql, &columns).map(drop)
    }

    /// Has a user's devices that are still recorded at this S-CSCF follow one that has left it.
    pub fn follow_to_scscf(&mut self, own: &[Placement], site: &Site) -> Result<(), Error> {
        match site.later_scscf(own).zip(own.iter().find(|it| site.has(it))) {
            Some((new, it)) => {
                FOLLOW.run(self.sql, &[new, &it.user, &it.scscf].map(Param::Text)).map(drop)
            }
            None => Ok(()),
        }
    }

    /// Returns how many it has removed.
    pub fn expire_placements(&mut self, now: Duration, most: usize) -> Result<usize, Error> {
        let rows = EXPIRED.run(self.sql, &[Param::Int(millis(now)), Param::Int(most as i64)])?;
        EXPIRE.run(self.sql, &[Param::texts(&rows, |it| it.text(0)), Param::Int(millis(now))])?;
        Ok(rows.len())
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
        let parameters =
            [Param::Text(&site.place), Param::Int(millis(now)), Param::Text(&site.network)];
        let rows = site.queries().survey.run(self.sql, &parameters)?;
        Ok([0, 1].map(|column| rows.first().map_or(0, |row| row.int(column) as u64)))
    }

    /// The next users after `after`, each with whether the order is about them and has no move.
    pub fn users_after(
        &mut self,
        now: Duration,
        (order, site): (u64, &Site),
        after: &str,
        most: usize,
    ) -> Result<Vec<(String, bool)>, Error> {
        let [now, order, most] = [millis(now), order as i64, most as i64].map(Param::Int);
        let [network, place, after] = [&site.network, &site.place, after].map(Param::Text);
        let rows = site.queries().page.run(self.sql, &[now, network, order, place, after, most])?;
        Ok(rows.iter().map(|row| (row.text(0).to_owned(), row.int(1) != 0)).collect())
    }

    /// A user may be registered through this network until then.
    pub fn note_network(&mut self, name: &str, until: Duration) -> Result<(), Error> {
        NOTE_NETWORK.run(self.sql, &[Param::Text(name), Param::Int(millis(until))]).map(drop)
    }

    pub fn forget_networks(&mut self, now: Duration) -> Result<(), Error> {
        FORGET_NETWORKS.run(self.sql, &[Param::Int(millis(now))]).map(drop)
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
        recorded: Duration::from_millis(row.int(10) as u64),
        expires: Duration::from_millis(row.int(5) as u64),
        has_lcf: row.int(6) != 0,
        call_id: text(7),
        cseq: row.int(8) as u32,
        phone: row.json(9).unwrap_or_default(),
    }
}

#[test]
fn sqlite_walks_no_more_locations_than_a_statement_is_about() {
    use super::schema::sqlite_plan;
    for statement in [DEPART, KEEP_ONLY, FOLLOW, EXPIRE, FIND] {
        assert_eq!(sqlite_plan(&statement), "SEARCH locations USING PRIMARY KEY (identity=?)");
    }
    assert!(sqlite_plan(&EXPIRED).ends_with("locations_by_expiry (expires<?)"));
    for Queries { count, survey, page } in [queries!("pcscf"), queries!("scscf")] {
        for plan in [count, survey, page].iter().map(sqlite_plan) {
            assert!(plan.contains("INDEX locations_by_") && !plan.contains("SCAN it"), "{plan}");
            assert!(!plan.contains("SCAN locations") && !plan.contains("FOR GROUP BY"), "{plan}");
        }
    }
}
