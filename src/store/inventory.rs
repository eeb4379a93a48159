//! What the CFSs know of the core's nodes, and a few facts that they share.

use serde::Serialize;
use serde::de::DeserializeOwned;

use super::sql::{Param, Statement};
use super::transaction::to_json;
use super::{Error, Transaction};

macro_rules! set {
    ($column:literal) => {
        Statement::common(concat!(
            concat!("INSERT INTO nodes (name, ", $column, ") VALUES ($1, $2) "),
            concat!("ON CONFLICT (name) DO UPDATE SET ", $column, " = excluded.", $column),
        ))
    };
}
const SET_NODE: Statement = set!("node");
const SET_ADMISSION: Statement = set!("admission");
const SET_HEALTH: Statement = set!("health");
const NODES: Statement = Statement::common("SELECT * FROM nodes ORDER BY name");
const REMOVE: Statement = Statement::common("DELETE FROM nodes WHERE name = $1");

const FACT: Statement = Statement::common("SELECT value FROM facts WHERE key = $1");
const SET_FACT: Statement = Statement::common(
    "INSERT INTO facts VALUES ($1, $2) ON CONFLICT (key) DO UPDATE SET value = excluded.value",
);

pub struct NodeRow<T> {
    pub name: String,
    /// None for one that a configuration file describes, or that cannot be read.
    pub node: Option<T>,
    pub admission: Admission,
    /// None until it has been probed.
    pub is_up: Option<bool>,
}

/// Whether a node is given new users.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Open = 0,
    Draining = 1,
    /// It was drained for low use, and may be enabled when its room is needed.
    Parked = 2,
}

impl Transaction<'_> {
    pub fn nodes<T: DeserializeOwned>(&mut self) -> Result<Vec<NodeRow<T>>, Error> {
        let rows = NODES.run(self.sql, &[])?;
        let nodes = rows.iter().map(|row| NodeRow {
            name: row.text(0).to_owned(),
            node: row.json(1).ok(),
            admission: match row.int(2) {
                0 => Admission::Open,
                2 => Admission::Parked,
                _ => Admission::Draining,
            },
            is_up: (row.int(3) != 0).then_some(row.int(3) > 0),
        });
        Ok(nodes.collect())
    }

    /// In place of all that is known under that name.
    pub fn add_node(&mut self, name: &str, node: &impl Serialize) -> Result<(), Error> {
        self.remove_node(name)?;
        SET_NODE.run(self.sql, &[Param::Text(name), Param::Text(&to_json(node))]).map(drop)
    }

    pub fn remove_node(&mut self, name: &str) -> Result<(), Error> {
        REMOVE.run(self.sql, &[Param::Text(name)]).map(drop)
    }

    pub fn set_admission(&mut self, name: &str, admission: Admission) -> Result<(), Error> {
        SET_ADMISSION.run(self.sql, &[Param::Text(name), Param::Int(admission as i64)]).map(drop)
    }

    pub fn set_health(&mut self, name: &str, is_up: bool) -> Result<(), Error> {
        let health = Param::Int(if is_up { 1 } else { -1 });
        SET_HEALTH.run(self.sql, &[Param::Text(name), health]).map(drop)
    }

    pub fn fact<T: DeserializeOwned>(&mut self, key: &str) -> Result<Option<T>, Error> {
        Ok(FACT.run(self.sql, &[Param::Text(key)])?.first().and_then(|row| row.json(0).ok()))
    }

    pub fn set_fact(&mut self, key: &str, value: &impl Serialize) -> Result<(), Error> {
        SET_FACT.run(self.sql, &[Param::Text(key), Param::Text(&to_json(value))]).map(drop)
    }
}
