//! The words of `imsplane subscriber`.

use std::path::PathBuf;
use std::rc::Rc;

use clap::{Args, Subcommand};

use crate::ims::hss::provisioning::entry::{Column, Entry, Part};
use crate::ims::hss::provisioning::import::read_profile;
use crate::ims::hss::provisioning::profile::Profile;

#[derive(Subcommand)]
pub enum Command {
    /// Add a private identity. With an IMSI and no keys or password, it makes keys and prints them
    Add {
        #[command(flatten)]
        node: Node,
        /// The private identity; without @, in the node's realm [default: the IMSI]
        #[arg(required_unless_present = "imsi")]
        name: Option<String>,
        #[command(flatten)]
        fields: Fields,
        /// Join the subscription of this private identity: another phone for the same number
        #[arg(long, value_name = "NAME")]
        shares: Option<String>,
    },
    /// Change a subscriber, and tell the nodes that serve it
    Set {
        #[command(flatten)]
        who: Who,
        #[command(flatten)]
        fields: Fields,
        /// Take this away
        #[arg(long, value_name = "PART")]
        unset: Vec<Part>,
    },
    /// Remove a private identity, and end its registrations. With the last goes the subscription
    Remove {
        #[command(flatten)]
        who: Who,
    },
    /// End a subscriber's registrations
    Deregister {
        #[command(flatten)]
        who: Who,
        /// Have its phones register again, at a newly chosen S-CSCF
        #[arg(long)]
        reselect: bool,
        /// Also have the MME and the SGSN make its phones attach again
        #[arg(long)]
        reattach: bool,
    },
    /// Show a subscription and its state, without its secrets
    Show {
        #[command(flatten)]
        who: Who,
        /// Print the profile XML instead, one document for each implicit registration set
        #[arg(long)]
        xml: bool,
    },
    /// List the private identities, a line each, with tabs between the columns
    List {
        #[command(flatten)]
        node: Node,
        /// Only those that are registered
        #[arg(long)]
        registered: bool,
    },
    /// Add subscribers from CSV and profiles from XML: all of them, or none if any is bad
    Import {
        #[command(flatten)]
        node: Node,
        /// CSV files, XML files (*.xml), or directories of XML files
        #[arg(required = true)]
        files: Vec<PathBuf>,
        /// Let a row change a subscriber that exists
        #[arg(long)]
        update: bool,
        /// Check and count, but change nothing
        #[arg(long)]
        dry_run: bool,
    },
    /// Write every subscriber as CSV, with keys
    Export {
        #[command(flatten)]
        node: Node,
        /// A new file, which only its owner can read [default: standard output]
        #[arg(long, value_name = "FILE")]
        output: Option<PathBuf>,
        /// Write only the profiles, as XML files in this directory
        #[arg(long, value_name = "DIRECTORY", conflicts_with = "output")]
        xml: Option<PathBuf>,
    },
}

#[derive(Args)]
pub struct Node {
    /// The configuration of a node that has [hss]
    pub config: PathBuf,
}

#[derive(Args)]
pub struct Who {
    #[command(flatten)]
    pub node: Node,
    /// A private identity, an IMSI, a number or a public identity
    pub name: String,
}

/// Text, so that the parser of flags cannot quote a mistyped key in its complaint.
#[derive(Args)]
pub struct Fields {
    /// With its leading zeros
    #[arg(long)]
    imsi: Option<String>,
    /// The telephone number, with its country code
    #[arg(long, value_name = "NUMBER")]
    msisdn: Option<String>,
    /// For SIP Digest. Only its hashes are stored. `-` reads it from standard input
    #[arg(long, allow_hyphen_values = true)]
    password: Option<String>,
    /// The SIM's key, for AKA. `-` reads it from standard input
    #[arg(long, value_name = "HEX")]
    k: Option<String>,
    /// The SIM's OPc
    #[arg(long, value_name = "HEX")]
    opc: Option<String>,
    /// The operator's key, from which OPc is derived. It is not stored
    #[arg(long, value_name = "HEX")]
    op: Option<String>,
    /// The authentication management field [default: 8000]
    #[arg(long, value_name = "HEX")]
    amf: Option<String>,
    /// The last sequence number that the SIM has seen. The stored one is never lowered
    #[arg(long, value_name = "NUMBER")]
    sqn: Option<String>,
    /// A public identity; repeat it for all, the default first [default: sip:NAME tel:NUMBER]
    #[arg(long, value_name = "URI")]
    public: Vec<String>,
    /// A public identity that can be registered, but not used
    #[arg(long, value_name = "URI")]
    barred: Vec<String>,
    /// XML: filter criteria alone, or an IMSSubscription for each implicit registration set
    #[arg(long, value_name = "FILE")]
    profile: Vec<PathBuf>,
    /// A set of filter criteria that the S-CSCF is configured with
    #[arg(long, value_name = "ID")]
    shared_ifc: Vec<String>,
    /// What its S-CSCF must be able to do
    #[arg(long, value_name = "NUMBER")]
    mandatory_capability: Vec<String>,
    /// What its S-CSCF should be able to do
    #[arg(long, value_name = "NUMBER")]
    optional_capability: Vec<String>,
}

impl Command {
    pub fn config(&self) -> &PathBuf {
        match self {
            Command::Add { node, .. }
            | Command::List { node, .. }
            | Command::Import { node, .. }
            | Command::Export { node, .. } => &node.config,
            Command::Set { who, .. }
            | Command::Remove { who }
            | Command::Deregister { who, .. }
            | Command::Show { who, .. } => &who.node.config,
        }
    }
}

impl Fields {
    /// Before any lock is taken, since a person may be typing.
    pub fn read_secrets(&mut self) -> Result<(), String> {
        for secret in [&mut self.password, &mut self.k].into_iter().flatten() {
            if secret == "-" {
                let line =
                    std::io::stdin().lines().next().ok_or("standard input has no line for `-`")?;
                let line = line.ok().filter(|it| !it.contains('\0'));
                let line = line.ok_or("standard input is not UTF-8 text: save it so")?;
                *secret = line.trim_start_matches('\u{FEFF}').trim_end_matches('\r').to_owned();
            }
        }
        match self.password.as_deref() {
            Some("") => Err("the password is empty".into()),
            _ => Ok(()),
        }
    }

    pub fn entry(
        &self,
        name: Option<&str>,
        shares: Option<&str>,
        realm: &str,
    ) -> Result<Entry, String> {
        let lists = [
            (Column::Public, &self.public),
            (Column::Barred, &self.barred),
            (Column::SharedIfc, &self.shared_ifc),
            (Column::MandatoryCapability, &self.mandatory_capability),
            (Column::OptionalCapability, &self.optional_capability),
        ];
        let lists = lists.map(|(column, list)| (column, list.join(" ")));
        let cell = |column| match column {
            Column::Private => name,
            Column::Shares => shares,
            Column::Imsi => self.imsi.as_deref(),
            Column::Msisdn => self.msisdn.as_deref(),
            Column::Password => self.password.as_deref(),
            Column::K => self.k.as_deref(),
            Column::Opc => self.opc.as_deref(),
            Column::Op => self.op.as_deref(),
            Column::Amf => self.amf.as_deref(),
            Column::Sqn => self.sqn.as_deref(),
            _ => lists.iter().find(|it| it.0 == column && !it.1.is_empty()).map(|it| &*it.1),
        };
        Ok(Entry { profile: self.profile()?.map(Rc::new), ..Entry::parse(cell, realm)? })
    }

    fn profile(&self) -> Result<Option<Profile>, String> {
        self.profile.iter().try_fold(None, |all, path| match (all, read_profile(path)?) {
            (None, profile) => Ok(Some(profile)),
            (Some(Profile::Sets(all)), Profile::Sets(more)) => {
                Ok(Some(Profile::Sets([all, more].concat())))
            }
            _ => Err("of several profiles, each must be an IMSSubscription".into()),
        })
    }
}
