//! Orders to move users, and the lease by which one CFS runs them.
//!
//! An order keeps no list of its users. It has a move only for each who is under way, is to be
//! tried again, or is in its account.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::sql::{Param, Row, Statement, millis};
use super::transaction::to_json;
use super::{Error, Transaction};

macro_rules! orders {
    ($tail:literal) => {
        Statement::common(concat!("SELECT id, is_cancelled, body FROM orders ", $tail))
    };
}
const FIND: Statement = orders!("WHERE id = $1");
const BY_ORIGIN: Statement = orders!("WHERE origin = $1");
const OPEN: Statement = orders!("WHERE is_open = 1 ORDER BY id");
const ANY_OPEN: Statement = Statement::common("SELECT id FROM orders WHERE is_open = 1 LIMIT 1");
const CLOSE: Statement = Statement::common("UPDATE orders SET is_open = 0 WHERE id = $1");
const LATEST: Statement = orders!("ORDER BY id DESC LIMIT $1");
const LAST_ID: Statement = Statement::common("SELECT coalesce(max(id), 0) FROM orders");
const ADD: Statement = Statement::common("INSERT INTO orders VALUES ($1, $2, $3, 0, $4)");
const SAVE: Statement =
    Statement::common("UPDATE orders SET is_open = $1, body = $2 WHERE id = $3");
const CANCEL: Statement = Statement::common("UPDATE orders SET is_cancelled = 1 WHERE id = $1");
const OLDEST: Statement = Statement::common(
    "SELECT id FROM orders WHERE is_open = 0 AND id <= (SELECT max(id) FROM orders) - $1
    ORDER BY id LIMIT 100",
);
const DELETE: Statement = Statement::common("DELETE FROM orders WHERE id = $1");

/// Given the two columns apart, both planners take the primary key, and walk the whole account.
const MOVES: Statement = Statement::common(
    "SELECT identity, body FROM moves
    WHERE order_id * 4 + stage = CAST($1 AS bigint) * 4 + $2 AND identity > $3
    ORDER BY identity LIMIT $4",
);
const SAVE_MOVES: Statement = Statement {
    sqlite: "INSERT OR REPLACE INTO moves VALUES (?1, ?2, ?3, ?4)",
    postgres:
        "INSERT INTO moves SELECT $1::bigint, * FROM unnest($2::text[], $3::bigint[], $4::text[])
        ON CONFLICT (order_id, identity) DO UPDATE SET stage = excluded.stage, body = excluded.body",
};
const DELETE_MOVES: Statement = Statement {
    sqlite: "DELETE FROM moves WHERE order_id = ?1 AND identity = ?2",
    postgres: "DELETE FROM moves WHERE order_id = $1 AND identity = ANY($2)",
};

const LEASE: Statement = Statement::common("SELECT holder FROM lease WHERE until > $1");
const LEASE_END: Statement = Statement::common("SELECT until FROM lease");
const TAKE_LEASE: Statement = Statement::common(
    "UPDATE lease SET term = term + 1, holder = $1, until = $2 WHERE until <= $3 RETURNING term",
);
const RENEW_LEASE: Statement =
    Statement::common("UPDATE lease SET until = $1 WHERE term = $2 RETURNING term");

pub struct OrderRow<T> {
    pub id: u64,
    /// Any CFS may set this. Only the holder of the lease changes the body.
    pub is_cancelled: bool,
    pub body: T,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    UnderWay = 0,
    Postponed = 1,
    InAccount = 2,
}

impl Transaction<'_> {
    pub fn order<T: DeserializeOwned>(&mut self, id: u64) -> Result<Option<OrderRow<T>>, Error> {
        FIND.run(self.sql, &[Param::Int(id as i64)])?.first().map(order).transpose()
    }

    pub fn order_by_origin<T: DeserializeOwned>(
        &mut self,
        origin: &str,
    ) -> Result<Option<OrderRow<T>>, Error> {
        BY_ORIGIN.run(self.sql, &[Param::Text(origin)])?.first().map(order).transpose()
    }

    pub fn has_open_orders(&mut self) -> Result<bool, Error> {
        Ok(!ANY_OPEN.run(self.sql, &[])?.is_empty())
    }

    /// Closes the open ones that cannot be read, and returns their ids too.
    pub fn runnable_orders<T: DeserializeOwned>(
        &mut self,
    ) -> Result<(Vec<OrderRow<T>>, Vec<u64>), Error> {
        let (mut sound, mut damaged) = (Vec::new(), Vec::new());
        for row in OPEN.run(self.sql, &[])? {
            match order(&row) {
                Ok(it) => sound.push(it),
                Err(_) => {
                    CLOSE.run(self.sql, &[Param::Int(row.int(0))])?;
                    damaged.push(row.int(0) as u64);
                }
            }
        }
        Ok((sound, damaged))
    }

    /// This and the next leave out any that cannot be read.
    pub fn open_orders<T: DeserializeOwned>(&mut self) -> Result<Vec<OrderRow<T>>, Error> {
        Ok(OPEN.run(self.sql, &[])?.iter().flat_map(order).collect())
    }

    pub fn latest_orders<T: DeserializeOwned>(
        &mut self,
        most: usize,
    ) -> Result<Vec<OrderRow<T>>, Error> {
        Ok(LATEST.run(self.sql, &[Param::Int(most as i64)])?.iter().flat_map(order).collect())
    }

    /// Needs [`Access::Provision`](super::Access::Provision). Returns its id.
    pub fn add_order(
        &mut self,
        origin: &str,
        is_open: bool,
        body: &impl Serialize,
    ) -> Result<u64, Error> {
        let (id, body) = (LAST_ID.number(self.sql, &[])? + 1, &to_json(body));
        let row =
            [Param::Int(id), Param::Text(origin), Param::Int(is_open.into()), Param::Text(body)];
        ADD.run(self.sql, &row).map(|_| id as u64)
    }

    pub fn save_order(
        &mut self,
        id: u64,
        is_open: bool,
        body: &impl Serialize,
    ) -> Result<(), Error> {
        let row = [Param::Int(is_open.into()), Param::Text(&to_json(body)), Param::Int(id as i64)];
        SAVE.run(self.sql, &row).map(drop)
    }

    pub fn cancel_order(&mut self, id: u64) -> Result<(), Error> {
        CANCEL.run(self.sql, &[Param::Int(id as i64)]).map(drop)
    }

    /// Those that have ended and are not among the last `kept`, up to `most` of their moves. False
    /// if there were none.
    pub fn forget_old_orders(&mut self, kept: u64, mut most: usize) -> Result<bool, Error> {
        let rows = OLDEST.run(self.sql, &[Param::Int(kept as i64)])?;
        for id in rows.iter().map(|row| row.int(0)) {
            for stage in [Stage::UnderWay, Stage::Postponed, Stage::InAccount] {
                most -= self.delete_stage(id as u64, stage, most)?;
            }
            if most == 0 {
                break;
            }
            DELETE.run(self.sql, &[Param::Int(id)])?;
        }
        Ok(!rows.is_empty())
    }

    /// By user, from the first after `after`. One that cannot be read is as new.
    pub fn moves<T: DeserializeOwned + Default>(
        &mut self,
        (order, stage): (u64, Stage),
        after: &str,
        most: usize,
    ) -> Result<Vec<(String, T)>, Error> {
        let [order, stage, most] = [order as i64, stage as i64, most as i64].map(Param::Int);
        let rows = MOVES.run(self.sql, &[order, stage, Param::Text(after), most])?;
        Ok(rows.iter().map(|row| (row.text(0).into(), row.json(1).unwrap_or_default())).collect())
    }

    /// No user is among them twice. With no stage, the move is removed.
    pub fn save_moves<'a, T: Serialize + 'a>(
        &mut self,
        order: u64,
        moves: impl Iterator<Item = (&'a str, Option<&'a (Stage, T)>)>,
    ) -> Result<(), Error> {
        let (mut kept, mut removed) = (Vec::new(), Vec::new());
        for (user, row) in moves {
            match row {
                Some((stage, body)) => kept.push((user, *stage, to_json(body))),
                None => removed.push(user),
            }
        }
        let columns = [
            Param::Int(order as i64),
            Param::texts(&kept, |it| it.0),
            Param::ints(&kept, |it| it.1 as i64),
            Param::texts(&kept, |it| &it.2),
        ];
        SAVE_MOVES.run(self.sql, &columns)?;
        DELETE_MOVES.run(self.sql, &[Param::Int(order as i64), Param::Texts(removed)]).map(drop)
    }

    /// Returns how many moves it has removed.
    pub fn delete_stage(&mut self, order: u64, stage: Stage, most: usize) -> Result<usize, Error> {
        let moves = self.moves::<serde::de::IgnoredAny>((order, stage), "", most)?;
        DELETE_MOVES
            .run(self.sql, &[Param::Int(order as i64), Param::texts(&moves, |it| &it.0)])?;
        Ok(moves.len())
    }

    pub fn lease_holder(&mut self, now: Duration) -> Result<Option<String>, Error> {
        Ok(LEASE.run(self.sql, &[Param::Int(millis(now))])?.first().map(|it| it.text(0).into()))
    }

    pub fn lease_end(&mut self) -> Result<Duration, Error> {
        LEASE_END.number(self.sql, &[]).map(|it| Duration::from_millis(it.max(0) as u64))
    }

    /// Returns the new term, unless the lease has been renewed beyond `old_end`.
    pub fn take_lease(
        &mut self,
        holder: &str,
        old_end: Duration,
        until: Duration,
    ) -> Result<Option<i64>, Error> {
        let parameters =
            [Param::Text(holder), Param::Int(millis(until)), Param::Int(millis(old_end))];
        Ok(TAKE_LEASE.run(self.sql, &parameters)?.first().map(|row| row.int(0)))
    }

    /// False if another has taken it since, whatever the clocks say. Else nobody can until this
    /// transaction ends.
    pub fn renew_lease(&mut self, term: i64, until: Duration) -> Result<bool, Error> {
        Ok(!RENEW_LEASE.run(self.sql, &[Param::Int(millis(until)), Param::Int(term)])?.is_empty())
    }
}

fn order<T: DeserializeOwned>(row: &Row) -> Result<OrderRow<T>, Error> {
    Ok(OrderRow { id: row.int(0) as u64, is_cancelled: row.int(1) != 0, body: row.json(2)? })
}

#[test]
fn sqlite_finds_the_moves_of_one_stage_without_walking_the_others() {
    let plan = super::schema::sqlite_plan(&MOVES);
    assert!(plan.ends_with("moves_by_stage (<expr>=? AND identity>?)"), "{plan}");
}
