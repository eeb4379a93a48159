//! A store on a PostgreSQL server, for front ends on several machines.
//!
//! The client is the asynchronous one, since only that can give up on a server that hangs.

use std::collections::HashMap;
use std::error::Error as _;
use std::io;
use std::time::Duration;

use tokio::runtime::{Builder, Runtime};
use tokio_postgres::types::{ToSql, Type};
use tokio_postgres::{Client, Config, NoTls};

use super::sql::{Param, Row, Sql, Statement, Value};
use super::tls::Trust;
use super::{Access, Error, Patience};

/// Left to choose, the planner would fix on a scan while the tables are small, and keep to it as
/// they grow. So every statement goes by an index, and none has a join that could be turned round.
/// A server that is set not to wait for its disk is overruled.
const SETTINGS: &str = "SET enable_seqscan = off; SET enable_bitmapscan = off; SET jit = off;
    SET plan_cache_mode = force_generic_plan;
    SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') = 'off'";

pub struct Postgres {
    client: Client,
    prepared: HashMap<&'static str, tokio_postgres::Statement>,
    driver: Driver,
}

struct Driver {
    /// Taken only to be shut down.
    runtime: Option<Runtime>,
    patience: Duration,
    has_timed_out: bool,
}

impl Postgres {
    pub fn connect(
        url: &Config,
        trust: Option<Trust>,
        patience: Patience,
    ) -> Result<Postgres, Error> {
        let mut url = url.clone();
        if let (None, Ok(password)) = (url.get_password(), std::env::var("PGPASSWORD")) {
            url.password(password);
        }
        if url.get_application_name().is_none() {
            url.application_name("imsplane");
        }
        let runtime = Builder::new_current_thread().enable_all().build();
        let runtime = runtime.map_err(|error| Error::Unavailable(error.to_string()))?;
        let (tasks, limit) = (runtime.handle().clone(), patience.limit());
        let mut driver = Driver { runtime: Some(runtime), patience: limit, has_timed_out: false };
        let client = match trust {
            Some(trust) => driver
                .wait(url.connect(trust))
                .map(|(client, connection)| (client, tasks.spawn(connection))),
            None => driver
                .wait(url.connect(NoTls))
                .map(|(client, connection)| (client, tasks.spawn(connection))),
        };
        let (client, _) = client?;

        // The server is the first to give up on a lock, and frees those of a front end that hangs.
        let mut settings = format!("{SETTINGS}; SET lock_timeout = {}", limit.as_millis() * 3 / 4);
        if let Patience::FrontEnd(_) = patience {
            let idle = limit.as_millis() * 2;
            settings += &format!("; SET idle_in_transaction_session_timeout = {idle}");
        }
        driver.wait(client.batch_execute(&settings))?;
        Ok(Postgres { client, prepared: HashMap::new(), driver })
    }

    fn execute(&mut self, script: &str) -> Result<(), Error> {
        self.driver.wait(self.client.batch_execute(script))
    }
}

impl Sql for Postgres {
    fn begin(&mut self, access: Access) -> Result<(), Error> {
        self.execute(match access {
            Access::Read => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
            Access::Write => "BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE",
            // The number spells "imsplane".
            Access::Provision => {
                "BEGIN ISOLATION LEVEL READ COMMITTED READ WRITE;
                SELECT pg_advisory_xact_lock(x'696d73706c616e65'::bigint)"
            }
        })
    }

    fn commit(&mut self) -> Result<(), Error> {
        self.execute("COMMIT")
    }

    fn roll_back(&mut self) {
        // If this fails the connection is lost, which rolls back too.
        let _ = self.execute("ROLLBACK");
    }

    fn script(&mut self, script: &Statement) -> Result<(), Error> {
        self.execute(script.postgres)
    }

    fn query(
        &mut self,
        statement: &Statement,
        parameters: &[Param<'_>],
    ) -> Result<Vec<Row>, Error> {
        let text = statement.postgres;
        if !self.prepared.contains_key(text) {
            self.prepared.insert(text, self.driver.wait(self.client.prepare(text))?);
        }
        let parameters = Vec::from_iter(parameters.iter().map(|parameter| match parameter {
            Param::Int(int) => int as &(dyn ToSql + Sync),
            Param::Text(text) => text,
            Param::Ints(list) => list,
            Param::Texts(list) => list,
        }));
        let rows = self.driver.wait(self.client.query(&self.prepared[text], &parameters))?;
        rows.iter().map(|row| values(row).map(Row).map_err(explain)).collect()
    }
}

impl Driver {
    fn wait<T>(
        &mut self,
        work: impl Future<Output = Result<T, tokio_postgres::Error>>,
    ) -> Result<T, Error> {
        if let Some(runtime) = self.runtime.as_ref().filter(|_| !self.has_timed_out)
            && let Ok(outcome) =
                runtime.block_on(async { tokio::time::timeout(self.patience, work).await })
        {
            return outcome.map_err(explain);
        }
        self.has_timed_out = true;
        let patience = humantime::format_duration(self.patience);
        Err(Error::Unavailable(format!("it has not answered in {patience}")))
    }
}

impl Drop for Driver {
    /// Without waiting for the look-up of a name, which may hang.
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

fn values(row: &tokio_postgres::Row) -> Result<Vec<Value>, tokio_postgres::Error> {
    let value = |(at, column): (usize, &tokio_postgres::Column)| match *column.type_() {
        Type::TEXT => row.try_get(at).map(Value::Text),
        _ => row.try_get(at).map(Value::Int),
    };
    row.columns().iter().enumerate().map(value).collect()
}

/// Without the server's detail, which can quote a row and so its keys.
fn explain(error: tokio_postgres::Error) -> Error {
    let Some(refusal) = error.as_db_error() else {
        let cause = error.source().map(|cause| format!(": {cause}")).unwrap_or_default();
        let io = error.source().and_then(|cause| cause.downcast_ref::<io::Error>());
        // That kind is TLS's own complaint.
        let is_network =
            error.is_closed() || io.is_some_and(|it| it.kind() != io::ErrorKind::InvalidData);
        let text = format!("{error}{cause}");
        return if is_network { Error::Disconnected(text) } else { Error::Unusable(text) };
    };
    let text = refusal.message().to_owned();
    match refusal.code().code().get(..2) {
        // The connection's troubles, a standby that will not write, and a shutdown.
        Some("08" | "25" | "57") => Error::Disconnected(text),
        // A deadlock, a lack of resources, a lock, and the operating system.
        Some("40" | "53" | "55" | "58") => Error::Unavailable(text),
        _ => Error::Unusable(text),
    }
}
