//! `imsplane init`: a configuration to start from, put together from the parts beside this file.

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{Args, ValueEnum};

/// Where the packaged service may write.
const STATE_DIRECTORY: &str = "/var/lib/imsplane/";

#[derive(Args)]
pub struct Arguments {
    #[arg(ignore_case = true)]
    role: Role,
    /// Use the token and the state directory of the packaged systemd service
    #[arg(long)]
    system: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Role {
    /// A Diameter agent that makes several HSSs look like one
    #[value(aliases = ["dra", "diameter"])]
    HssProxy,
    /// A stateful SIP proxy that spreads calls over a pool
    #[value(aliases = ["sip", "proxy"])]
    SipProxy,
    /// A P-CSCF, an I-CSCF, an S-CSCF and an HSS in one process
    Core,
    /// The CSCF that phones talk to
    #[value(alias = "p-cscf")]
    Pcscf,
    /// The CSCF that finds a user's S-CSCF
    #[value(alias = "i-cscf")]
    Icscf,
    /// The registrar, and the CSCF that invokes services
    #[value(alias = "s-cscf")]
    Scscf,
    /// A subscriber server for Cx, Sh and S6a
    Hss,
    /// A redirect agent that tells clients which HSS has a user. It needs a table
    Slf,
    /// A CFD and a CFS, which move users between CSCFs. They need a key
    #[value(alias = "cfs")]
    Transfer,
}

impl Role {
    fn parts(self) -> &'static [&'static str] {
        const WAY_TO_HSS: &str = include_str!("way-to-hss.toml");
        match self {
            Role::HssProxy => &[include_str!("hss-proxy.toml")],
            Role::SipProxy => &[include_str!("sip-proxy.toml")],
            Role::Core => &[include_str!("core.toml")],
            Role::Pcscf => &[include_str!("pcscf.toml")],
            Role::Icscf => &[include_str!("icscf.toml"), WAY_TO_HSS],
            Role::Scscf => &[include_str!("scscf.toml"), WAY_TO_HSS],
            Role::Hss => &[include_str!("hss.toml")],
            Role::Slf => &[include_str!("slf.toml")],
            Role::Transfer => &[include_str!("transfer.toml"), WAY_TO_HSS],
        }
    }
}

impl Arguments {
    pub fn run(self) -> ExitCode {
        // A reader such as `head` may have gone.
        let _ = io::stdout().write_all(self.text().as_bytes());
        ExitCode::SUCCESS
    }

    fn text(&self) -> String {
        let name = self.role.to_possible_value().expect("no role is hidden");
        let parts =
            [&[include_str!("preface.toml")], self.role.parts(), &[include_str!("node.toml")]];
        let mut text = parts.concat().join("\n").replace("ROLE", name.get_name());
        if self.system {
            text = text.replace("#token_file", "token_file").replace("#secret_file", "secret_file");
        }
        text.replace("STATE/", if self.system { STATE_DIRECTORY } else { "" })
    }
}
