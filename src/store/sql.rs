//! What the two databases have in common.

use std::time::Duration;

use serde::de::DeserializeOwned;

use super::{Access, Error};

pub trait Sql: Send {
    fn begin(&mut self, access: Access) -> Result<(), Error>;

    /// Returns once the changes are on disk.
    fn commit(&mut self) -> Result<(), Error>;

    fn roll_back(&mut self);

    /// Any number of statements, with no parameters.
    fn script(&mut self, script: &Statement) -> Result<(), Error>;

    /// The lists among `parameters` are equally long, and not empty.
    fn query(&mut self, statement: &Statement, parameters: &[Param<'_>])
    -> Result<Vec<Row>, Error>;
}

/// SQLite runs its text once for each item of the lists. PostgreSQL, which is a round trip away,
/// runs its own once, with the lists as arrays.
pub struct Statement {
    pub sqlite: &'static str,
    pub postgres: &'static str,
}

impl Statement {
    /// Its parameters must first appear in the order of their numbers.
    pub const fn common(text: &'static str) -> Statement {
        Statement { sqlite: text, postgres: text }
    }

    pub fn run(&self, sql: &mut dyn Sql, parameters: &[Param<'_>]) -> Result<Vec<Row>, Error> {
        match parameters.iter().find_map(Param::list_len) {
            Some(0) => Ok(Vec::new()),
            _ => sql.query(self, parameters),
        }
    }

    /// For one that gives a single number.
    pub fn number(&self, sql: &mut dyn Sql, parameters: &[Param<'_>]) -> Result<i64, Error> {
        Ok(self.run(sql, parameters)?.first().map_or(0, |row| row.int(0)))
    }
}

pub enum Param<'a> {
    Int(i64),
    Text(&'a str),
    Ints(Vec<i64>),
    Texts(Vec<&'a str>),
}

impl<'a> Param<'a> {
    pub fn ints<T>(items: &[T], int: impl Fn(&T) -> i64) -> Param<'a> {
        Param::Ints(items.iter().map(int).collect())
    }

    pub fn texts<T>(items: &'a [T], text: impl Fn(&'a T) -> &'a str) -> Param<'a> {
        Param::Texts(items.iter().map(text).collect())
    }

    pub fn list_len(&self) -> Option<usize> {
        match self {
            Param::Ints(list) => Some(list.len()),
            Param::Texts(list) => Some(list.len()),
            Param::Int(_) | Param::Text(_) => None,
        }
    }
}

pub struct Row(pub Vec<Value>);

pub enum Value {
    Int(i64),
    Text(String),
}

impl Row {
    pub fn int(&self, column: usize) -> i64 {
        if let Value::Int(int) = self.0[column] { int } else { 0 }
    }

    pub fn text(&self, column: usize) -> &str {
        if let Value::Text(text) = &self.0[column] { text } else { "" }
    }

    pub fn json<T: DeserializeOwned>(&self, column: usize) -> Result<T, Error> {
        serde_json::from_str(self.text(column))
            .map_err(|why| Error::Unusable(format!("a row cannot be read: {why}")))
    }
}

pub fn millis(time: Duration) -> i64 {
    time.as_millis() as i64
}
