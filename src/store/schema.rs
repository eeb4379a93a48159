//! The tables, version by version.

use super::sql::{Param, Sql, Statement};
use super::{Access, Error};

/// Each leads to the next version. One that has been released never changes.
const STEPS: [Statement; 2] = [SUBSCRIBERS, TRANSFERS];

const SUBSCRIBERS: Statement = Statement {
    sqlite: "
        CREATE TABLE imsplane_schema (version INTEGER NOT NULL) STRICT;
        INSERT INTO imsplane_schema VALUES (0);
        CREATE TABLE subscriptions (
            id INTEGER PRIMARY KEY, provision TEXT NOT NULL, state TEXT NOT NULL) STRICT;
        CREATE TABLE identities (
            key TEXT PRIMARY KEY, subscription INTEGER NOT NULL) STRICT, WITHOUT ROWID;
        CREATE TABLE retired_sims (
            fingerprint TEXT PRIMARY KEY, sqn INTEGER NOT NULL) STRICT, WITHOUT ROWID;
        CREATE TABLE outbox (
            id INTEGER PRIMARY KEY AUTOINCREMENT, queue TEXT NOT NULL, notice TEXT NOT NULL,
            due INTEGER NOT NULL DEFAULT 0, attempts INTEGER NOT NULL DEFAULT 0,
            sender TEXT NOT NULL DEFAULT '') STRICT;
        CREATE INDEX outbox_by_due ON outbox (due);
        CREATE INDEX outbox_by_queue ON outbox (queue);",
    // Spare room in a page lets a change of state leave the index alone.
    postgres: r#"
        CREATE TABLE imsplane_schema (version bigint NOT NULL);
        INSERT INTO imsplane_schema VALUES (0);
        CREATE TABLE subscriptions (
            id bigint PRIMARY KEY, provision text NOT NULL, state text NOT NULL)
            WITH (fillfactor = 70);
        CREATE TABLE identities (key text COLLATE "C" PRIMARY KEY, subscription bigint NOT NULL);
        CREATE TABLE retired_sims (fingerprint text COLLATE "C" PRIMARY KEY, sqn bigint NOT NULL);
        CREATE TABLE outbox (
            id bigint GENERATED ALWAYS AS IDENTITY PRIMARY KEY, queue text COLLATE "C" NOT NULL,
            notice text NOT NULL, due bigint NOT NULL DEFAULT 0,
            attempts bigint NOT NULL DEFAULT 0, sender text NOT NULL DEFAULT '');
        CREATE INDEX outbox_by_due ON outbox (due);
        CREATE INDEX outbox_by_queue ON outbox (queue);"#,
};

#[rustfmt::skip]
macro_rules! transfers {
    ($text:literal, $int:literal, $keyed:literal) => {
        concat!(
            "CREATE TABLE locations (
                identity ", $text, ", device ", $text, ", pcscf ", $text, ", scscf ", $text, ",
                network ", $text, ", expires ", $int, ", has_lcf ", $int, ", call_id ", $text, ",
                cseq ", $int, ", phone ", $text, ", recorded ", $int, " DEFAULT 0,
                PRIMARY KEY (identity, device))", $keyed, ";
            CREATE INDEX locations_by_pcscf ON locations (pcscf, identity);
            CREATE INDEX locations_by_scscf ON locations (scscf, identity);
            CREATE INDEX locations_by_expiry ON locations (expires);
            CREATE TABLE networks (name ", $text, " PRIMARY KEY, until ", $int, ")", $keyed, ";
            CREATE TABLE nodes (
                name ", $text, " PRIMARY KEY, node ", $text, " DEFAULT '',
                admission ", $int, " DEFAULT 0, health ", $int, " DEFAULT 0)", $keyed, ";
            CREATE TABLE orders (
                id ", $int, " PRIMARY KEY, origin ", $text, ", is_open ", $int, ",
                is_cancelled ", $int, ", body ", $text, ")", $keyed, ";
            CREATE INDEX open_orders ON orders (is_open);
            CREATE TABLE moves (
                order_id ", $int, ", identity ", $text, ", stage ", $int, ", body ", $text, ",
                PRIMARY KEY (order_id, identity))", $keyed, ";
            CREATE INDEX moves_by_stage ON moves ((order_id * 4 + stage), identity);
            CREATE TABLE facts (key ", $text, " PRIMARY KEY, value ", $text, ")", $keyed, ";
            CREATE TABLE lease (term ", $int, ", holder ", $text, ", until ", $int, ");
            INSERT INTO lease VALUES (0, '', 0);"
        )
    };
}
const TRANSFERS: Statement = Statement {
    sqlite: transfers!("TEXT NOT NULL", "INTEGER NOT NULL", " STRICT, WITHOUT ROWID"),
    postgres: transfers!(r#"text COLLATE "C" NOT NULL"#, "bigint NOT NULL", ""),
};

const EXISTS: Statement = Statement {
    sqlite: "SELECT count(*) FROM sqlite_schema WHERE name = 'imsplane_schema'",
    postgres: "SELECT count(*) FROM pg_class
        WHERE relname = 'imsplane_schema' AND pg_table_is_visible(oid)",
};
const VERSION: Statement = Statement::common("SELECT version FROM imsplane_schema");
const SET_VERSION: Statement = Statement::common("UPDATE imsplane_schema SET version = $1");

pub fn upgrade(sql: &mut dyn Sql) -> Result<(), Error> {
    if version(sql)? == STEPS.len() {
        return Ok(());
    }
    sql.begin(Access::Provision)?;
    // Another process may have been first.
    for step in &STEPS[version(sql)?..] {
        sql.script(step)?;
    }
    SET_VERSION.run(sql, &[Param::Int(STEPS.len() as i64)])?;
    sql.commit()
}

fn version(sql: &mut dyn Sql) -> Result<usize, Error> {
    let version = if EXISTS.number(sql, &[])? == 0 { 0 } else { VERSION.number(sql, &[])? };
    usize::try_from(version).ok().filter(|&it| it <= STEPS.len()).ok_or_else(|| {
        Error::Unusable(format!(
            "its schema has version {version}, and this imsplane knows only up to {}: \
             use a newer imsplane",
            STEPS.len()
        ))
    })
}

/// How the SQLite that is built in would run it, a step to a line.
#[cfg(test)]
pub fn sqlite_plan(statement: &Statement) -> String {
    let database = rusqlite::Connection::open_in_memory().unwrap();
    STEPS.iter().for_each(|step| database.execute_batch(step.sqlite).unwrap());
    let mut query = database.prepare(&format!("EXPLAIN QUERY PLAN {}", statement.sqlite)).unwrap();
    let steps = query.raw_query().mapped(|row| row.get::<_, String>(3));
    Vec::from_iter(steps.map(Result::unwrap)).join("\n")
}
