//! Changing who the subscribers are: from flags or files to the store, and back.

mod consequences;
pub mod edit;
pub mod entry;
pub mod export;
pub mod import;
pub mod profile;
pub mod values;

use crate::store;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// What was asked for is wrong. The transaction can go on.
    #[error("{0}")]
    Input(String),
    #[error(transparent)]
    Store(#[from] store::Error),
    #[error("cannot write: {0}")]
    Output(#[from] std::io::Error),
}

impl From<String> for Error {
    fn from(why: String) -> Error {
        Error::Input(why)
    }
}

impl From<&str> for Error {
    fn from(why: &str) -> Error {
        Error::Input(why.to_owned())
    }
}
