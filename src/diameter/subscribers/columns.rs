//! The headings of the table's file.

use crate::sheet::Columns;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Imsi,
    ImsiTo,
    Msisdn,
    MsisdnTo,
    Identity,
    Pool,
    Site,
}

impl Columns for Column {
    const COUNT: usize = Column::Site as usize + 1;
    const EXAMPLES: &str = "imsi, msisdn, identity, pool and site";

    fn named(heading: &str) -> Option<Column> {
        Some(match heading {
            "imsi" | "imsifrom" => Column::Imsi,
            "imsito" => Column::ImsiTo,
            "msisdn" | "msisdnfrom" => Column::Msisdn,
            "msisdnto" => Column::MsisdnTo,
            "identity" => Column::Identity,
            "pool" => Column::Pool,
            "site" => Column::Site,
            _ => return None,
        })
    }

    fn index(self) -> usize {
        self as usize
    }
}
