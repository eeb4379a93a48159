//! The programs that imsplane is compared with, each set up to be as fast as it can on one core.

use std::fs::File;
use std::io::Write;
use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::diameter::{AGENT, CxLoad, REALM};
use crate::rig::{self, Process, READY, network};

/// imsplane's default `answer_timeout`.
const TIMEOUT_MILLIS: u32 = 500;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Peer {
    FreeDiameter,
    Kamailio,
}

impl Peer {
    pub fn name(self) -> &'static str {
        ["freeDiameter", "Kamailio"][self as usize]
    }

    fn command(self) -> &'static str {
        ["freeDiameterd", "kamailio"][self as usize]
    }

    pub fn program(self) -> Result<PathBuf> {
        let package = self.command().to_lowercase();
        rig::find_program(self.command())
            .with_context(|| format!("it is not installed (Debian: {package})"))
    }

    pub fn version(self) -> Option<String> {
        let text = network::run(self.command(), "--version").ok()?;
        let is_number = |word: &&str| word.starts_with(|first: char| first.is_ascii_digit());
        text.split_whitespace().find(is_number).map(str::to_owned)
    }

    pub fn can_fail_over(self) -> Result<()> {
        let folders = ["/usr/lib", "/usr/lib64", "/usr/local/lib"].map(Path::new);
        let has_extensions =
            folders.iter().any(|it| it.join("freeDiameter/rt_busypeers.fdx").exists());
        ensure!(
            self == Peer::Kamailio || has_extensions,
            "its extensions are not installed (Debian: freediameter-extensions)"
        );
        Ok(())
    }

    /// Where it can listen, given a free address on loopback.
    pub fn address(self, mut free: SocketAddr) -> Result<SocketAddr> {
        if self == Peer::FreeDiameter {
            // It will not listen on 127/8. The bench runs it only in a namespace of its own.
            free.set_ip([192, 0, 2, 1].into());
            network::ip(&format!("address replace {}/32 dev lo", free.ip()))?;
        }
        Ok(free)
    }

    /// Starts it as a proxy in front of these instances. With several it fails over between them.
    pub fn start(
        self,
        core: usize,
        listen: SocketAddr,
        instances: &[(&str, SocketAddr)],
    ) -> Result<Process> {
        let second_file = file_of(&match self {
            Peer::FreeDiameter => format!("RetryMaxPeers = 2;\nRelayTimeout = {TIMEOUT_MILLIS};\n"),
            Peer::Kamailio => instances.iter().map(|it| format!("1 sip:{}\n", it.1)).collect(),
        })?;
        let failover = (instances.len() > 1).then(|| rig::path_of(&second_file));
        let (config, launcher, options) = match self {
            // Its threads share the core best when waking one does not preempt another.
            Peer::FreeDiameter => {
                (free_diameter(listen, instances, failover), "chrt --batch 0", "-q -q -q -c")
            }
            Peer::Kamailio => (
                kamailio(listen, instances[0].1, failover),
                "",
                "-DD -E -m 1024 -M 16 -x tlsf -Y /tmp -f",
            ),
        };
        let file = file_of(&config)?;
        let (program, path) = (self.program()?, rig::path_of(&file));
        let role = format!("outside {core} {launcher} {} {options} {path}", program.display());
        if self == Peer::Kamailio {
            return Process::ready(self.name(), &role);
        }
        let mut process = Process::start(self.name(), &role)?;
        rig::wait_for("freeDiameter to listen", || {
            ensure!(!process.has_ended(), "it has ended{}", process.last_words());
            Ok(TcpStream::connect(listen).ok().map(drop))
        })?;
        Ok(process)
    }
}

fn file_of(text: &str) -> Result<File> {
    let mut file = tempfile::tempfile()?;
    file.write_all(text.as_bytes())?;
    Ok(file)
}

/// A relay with no dictionary, so it decodes only what routing needs. To fail over, it draws an
/// instance at random and tries the other after a timeout, and its watchdog is as quick as it can be.
fn free_diameter(
    listen: SocketAddr,
    instances: &[(&str, SocketAddr)],
    failover: Option<String>,
) -> String {
    let instances = String::from_iter(instances.iter().map(|(host, at)| {
        let (ip, port) = (at.ip(), at.port());
        format!(r#"ConnectPeer = "{host}" {{ ConnectTo = "{ip}"; Port = {port}; No_TLS; }};"#)
    }));
    let failover = failover.map_or(String::new(), |file| {
        format!(
            r#"TwTimer = 6;
            TcTimer = 1;
            LoadExtension = "rt_randomize.fdx";
            LoadExtension = "rt_busypeers.fdx" : "{file}";"#
        )
    });
    format!(
        r#"
        Identity = "{AGENT}";
        Realm = "{REALM}";
        ListenOn = "{}";
        Port = {};
        SecPort = 0;
        No_SCTP;
        No_IPv6;
        AppServThreads = 1;
        {failover}
        {instances}
        ConnectPeer = "{}" {{ ConnectTo = "127.0.0.1"; Port = 1; No_TLS; }};
        "#,
        listen.ip(),
        listen.port(),
        CxLoad::CLIENT,
    )
}

/// The least that a transaction-stateful, record-routing proxy can do. To fail over, its dispatcher
/// hashes the Call-ID, and takes an instance out at its first timeout.
fn kamailio(listen: SocketAddr, callee: SocketAddr, failover: Option<String>) -> String {
    let (dispatcher, choice) = match failover {
        None => (String::new(), format!(r#"$du = "sip:{callee}";"#)),
        Some(list) => (
            format!(
                r#"loadmodule "dispatcher.so"
                modparam("dispatcher", "list_file", "{list}")
                modparam("dispatcher", "flags", 2)
                modparam("dispatcher", "ds_ping_interval", 1)
                modparam("dispatcher", "ds_probing_mode", 1)
                modparam("tm", "fr_timer", {TIMEOUT_MILLIS})

                failure_route[NEXT] {{
                    if (t_branch_timeout() && !t_branch_replied()) {{
                        ds_mark_dst("ip");
                        if (ds_next_dst()) {{
                            t_relay();
                        }}
                    }}
                }}"#
            ),
            r#"if (!ds_select_dst("1", "0")) {
                sl_send_reply("503", "Service Unavailable");
                exit;
            }
            t_on_failure("NEXT");"#
                .into(),
        ),
    };
    format!(
        r#"#!KAMAILIO
        debug=0
        children=1
        listen=udp:{listen}
        maxbuffer=16777216
        disable_tcp=yes
        auto_aliases=no
        dns=no
        rev_dns=no
        use_dns_cache=no

        loadmodule "tm.so"
        loadmodule "sl.so"
        loadmodule "pv.so"
        loadmodule "rr.so"
        loadmodule "maxfwd.so"
        loadmodule "siputils.so"
        # Like imsplane, it does not keep a finished transaction for seconds.
        modparam("tm", "wt_timer", 100)
        {dispatcher}

        event_route[core:worker-one-init] {{
            log(0, "{READY}\n");
        }}

        request_route {{
            if (!mf_process_maxfwd_header("70")) {{
                sl_send_reply("483", "Too Many Hops");
                exit;
            }}
            if (has_totag()) {{
                loose_route();
            }} else {{
                if (method == "INVITE") {{
                    record_route();
                }}
                {choice}
            }}
            t_relay();
        }}
        "#
    )
}
