//! What a row of a file, or the flags of a command, say about one private identity.

use std::rc::Rc;

use super::profile::Profile;
use super::values;
use crate::ims::auth::milenage::{Amf, Block};
use crate::sheet::Columns;
use crate::store::Key;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Column {
    Private,
    Imsi,
    Msisdn,
    K,
    Op,
    Opc,
    Amf,
    Sqn,
    Password,
    Ha1,
    ShortHa1,
    Public,
    Barred,
    SharedIfc,
    MandatoryCapability,
    OptionalCapability,
    Shares,
    Profile,
}

impl Columns for Column {
    const COUNT: usize = Column::Profile as usize + 1;
    const EXAMPLES: &str = "private, imsi, msisdn, k, opc and password";

    fn named(heading: &str) -> Option<Column> {
        Some(match heading {
            "private" | "privateidentity" | "privateid" | "impi" | "username" => Column::Private,
            "imsi" => Column::Imsi,
            "msisdn" => Column::Msisdn,
            "k" | "ki" => Column::K,
            "op" => Column::Op,
            "opc" => Column::Opc,
            "amf" => Column::Amf,
            "sqn" => Column::Sqn,
            "password" => Column::Password,
            "ha1" => Column::Ha1,
            "shortha1" => Column::ShortHa1,
            "public" | "publicidentity" | "impu" => Column::Public,
            "barred" => Column::Barred,
            "sharedifc" => Column::SharedIfc,
            "mandatorycapability" => Column::MandatoryCapability,
            "optionalcapability" => Column::OptionalCapability,
            "shares" => Column::Shares,
            "profile" => Column::Profile,
            _ => return None,
        })
    }

    fn index(self) -> usize {
        self as usize
    }

    fn is_verbatim(self) -> bool {
        self == Column::Password
    }
}

/// What it does not say stays as it is.
#[derive(Default)]
pub struct Entry {
    pub name: String,
    pub imsi: Option<String>,
    pub msisdn: Option<String>,
    pub k: Option<Block>,
    pub op: Option<Block>,
    pub opc: Option<Block>,
    pub amf: Option<Amf>,
    pub sqn: Option<u64>,
    pub password: Option<String>,
    pub ha1: Option<String>,
    pub short_ha1: Option<String>,
    pub publics: Option<Vec<String>>,
    pub barred: Vec<String>,
    pub shared_ifc: Option<Vec<u32>>,
    pub mandatory: Option<Vec<u32>>,
    pub optional: Option<Vec<u32>>,
    pub shares: Option<String>,
    pub profile: Option<Rc<Profile>>,
    /// Taken away before the rest is applied.
    pub unset: Vec<Part>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Part {
    Imsi,
    Msisdn,
    /// K, OPc and AMF
    Keys,
    Password,
    /// Removes the barred identities
    Barred,
    /// Filter criteria, shared ones too
    Services,
    SharedIfc,
    Capabilities,
}

impl Entry {
    /// All but its profile.
    pub fn parse<'a>(
        cell: impl Fn(Column) -> Option<&'a str>,
        realm: &str,
    ) -> Result<Entry, String> {
        let name = |text| values::name(text, realm);
        let key = |column, what| cell(column).map(|text| values::hex(what, text)).transpose();
        let numbers = |column| cell(column).map(values::numbers).transpose();
        let imsi = cell(Column::Imsi).map(values::imsi).transpose()?;
        let private = cell(Column::Private).map(name);
        let private = private.or_else(|| imsi.as_ref().map(|it| values::name(it, realm)));
        Ok(Entry {
            name: private.ok_or("a subscriber needs a private identity or an IMSI")??,
            imsi,
            msisdn: cell(Column::Msisdn).map(values::msisdn).transpose()?,
            k: key(Column::K, "K")?,
            op: key(Column::Op, "OP")?,
            opc: key(Column::Opc, "OPc")?,
            amf: cell(Column::Amf).map(|text| values::hex("AMF", text)).transpose()?,
            sqn: cell(Column::Sqn).map(values::sqn).transpose()?,
            password: cell(Column::Password).map(values::password).transpose()?,
            ha1: key(Column::Ha1, "HA1")?.map(hex::encode),
            short_ha1: key(Column::ShortHa1, "HA1")?.map(hex::encode),
            publics: cell(Column::Public).map(values::uris).transpose()?,
            barred: cell(Column::Barred).map_or(Ok(Vec::new()), values::uris)?,
            shared_ifc: numbers(Column::SharedIfc)?,
            mandatory: numbers(Column::MandatoryCapability)?,
            optional: numbers(Column::OptionalCapability)?,
            shares: cell(Column::Shares).map(name).transpose()?,
            profile: None,
            unset: Vec::new(),
        })
    }

    /// Those that applying it is likely to look up.
    pub fn keys(&self) -> Vec<Key> {
        let mut keys = vec![Key::private(&self.name)];
        keys.extend(self.shares.as_deref().map(Key::private));
        keys.extend(self.imsi.as_deref().map(Key::imsi));
        keys.extend(self.msisdn.as_deref().map(Key::msisdn));
        keys.extend(self.publics.iter().flatten().chain(&self.barred).filter_map(Key::public));
        match self.profile.as_deref() {
            Some(Profile::Sets(sets)) => keys.extend(sets.iter().flat_map(|(_, set)| set.keys())),
            _ => keys.extend(Key::public(format!("sip:{}", self.name))),
        }
        keys
    }
}
