//! Notices wait in a table, written with the change that caused them, until one front end has had
//! each answered. Those for one node about one subscription go one at a time, in order.

use std::time::Duration;

use super::sql::{Param, Sql, Statement, millis};
use super::{Error, Notice, Transaction};

/// A front end that has failed leaves the next attempt to others for so long: they may have a
/// connection that it lacks.
const OTHERS_FIRST: Duration = Duration::from_millis(500);

const POST: Statement = Statement {
    sqlite: "INSERT INTO outbox (queue, notice) VALUES (?1, ?2)",
    postgres: "INSERT INTO outbox (queue, notice) SELECT * FROM unnest($1::text[], $2::text[])",
};
/// `+ 0` and `OFFSET 0` keep the search for an older notice to the index of queues.
macro_rules! due {
    ($tail:literal) => {
        concat!(
            "SELECT id, attempts, notice FROM outbox AS it
            WHERE due <= $1 AND (sender <> $2 OR due <= $3)
            AND NOT EXISTS (SELECT 1 FROM outbox
                WHERE queue = it.queue AND id + 0 < it.id LIMIT 1 OFFSET 0)
            ORDER BY due LIMIT $4",
            $tail
        )
    };
}
const PEEK: Statement = Statement::common(due!(""));
const TAKE: Statement = Statement { sqlite: due!(""), postgres: due!(" FOR UPDATE SKIP LOCKED") };
const LEASE: Statement = Statement {
    sqlite: "UPDATE outbox SET due = ?2, sender = ?3, attempts = attempts + 1 WHERE id = ?1",
    postgres: "UPDATE outbox SET due = $2, sender = $3, attempts = attempts + 1 WHERE id = ANY($1)",
};
const POSTPONE: Statement = Statement {
    sqlite: "UPDATE outbox SET due = ?2 WHERE id = ?1 AND sender = ?3",
    postgres: "UPDATE outbox SET due = ($2::bigint[])[array_position($1::bigint[], id)]
        WHERE id = ANY($1) AND sender = $3",
};
const DISCARD: Statement = Statement {
    sqlite: "DELETE FROM outbox WHERE id = ?1",
    postgres: "DELETE FROM outbox WHERE id = ANY($1)",
};
const COUNT: Statement = Statement::common("SELECT count(*) FROM outbox");

/// A notice that this front end alone may send, until its lease ends.
#[derive(Clone, Debug)]
pub struct Claim {
    pub id: i64,
    /// With this one.
    pub attempts: u32,
    /// None if it cannot be read.
    pub notice: Option<Notice>,
}

pub(super) fn post(sql: &mut dyn Sql, notices: &[(i64, Notice)]) -> Result<(), Error> {
    let rows = Vec::from_iter(notices.iter().map(|(subscription, notice)| {
        (format!("{subscription} {}", notice.to.name), super::transaction::to_json(notice))
    }));
    POST.run(sql, &[Param::texts(&rows, |it| &it.0), Param::texts(&rows, |it| &it.1)]).map(drop)
}

/// Times count from the Unix epoch, and `sender` names a front end.
impl Transaction<'_> {
    pub fn has_notices_due(&mut self, now: Duration, sender: &str) -> Result<bool, Error> {
        Ok(!PEEK.run(self.sql, &due(now, sender, 1))?.is_empty())
    }

    pub fn count_notices(&mut self) -> Result<u64, Error> {
        COUNT.number(self.sql, &[]).map(|count| count as u64)
    }

    pub fn claim_notices(
        &mut self,
        now: Duration,
        lease: Duration,
        sender: &str,
        most: usize,
    ) -> Result<Vec<Claim>, Error> {
        let rows = TAKE.run(self.sql, &due(now, sender, most))?;
        let ids = Param::ints(&rows, |row| row.int(0));
        LEASE.run(self.sql, &[ids, Param::Int(millis(now + lease)), Param::Text(sender)])?;
        let claims = rows.iter().map(|row| Claim {
            id: row.int(0),
            attempts: row.int(1) as u32 + 1,
            notice: serde_json::from_str(row.text(2)).ok(),
        });
        Ok(claims.collect())
    }

    /// Those that another front end has taken over are left alone.
    pub fn postpone_notices(&mut self, due: &[(i64, Duration)], sender: &str) -> Result<(), Error> {
        let (ids, times) = (Param::ints(due, |it| it.0), Param::ints(due, |it| millis(it.1)));
        POSTPONE.run(self.sql, &[ids, times, Param::Text(sender)]).map(drop)
    }

    pub fn discard_notices(&mut self, ids: Vec<i64>) -> Result<(), Error> {
        DISCARD.run(self.sql, &[Param::Ints(ids)]).map(drop)
    }
}

fn due(now: Duration, sender: &str, most: usize) -> [Param<'_>; 4] {
    let for_sender = millis(now) - millis(OTHERS_FIRST);
    [Param::Int(millis(now)), Param::Text(sender), Param::Int(for_sender), Param::Int(most as i64)]
}
