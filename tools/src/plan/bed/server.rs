//! The application servers: proxies that stay in the dialog, as a telephony server does.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::SocketAddr;

use crate::ims::chain;
use crate::ims::text::{Text, put};
use crate::plan::procedure::MEASURED_AT;

/// The ten criteria of the example profile, which take none of the bed's requests, and then one
/// for each server. They serve the caller and the callee by turns.
pub fn services(at: SocketAddr) -> String {
    let criterion = |server: u8| {
        let test = |groups: &[u8], test: &str| {
            let groups = String::from_iter(groups.iter().map(|it| format!("<Group>{it}</Group>")));
            format!("<SPT>{groups}{test}</SPT>")
        };
        let header = format!("<Header>Subject</Header><Content>as{server}</Content>");
        format!(
            "<InitialFilterCriteria><Priority>{}</Priority>\
             <TriggerPoint><ConditionTypeCNF>0</ConditionTypeCNF>{}{}{}</TriggerPoint>\
             <ApplicationServer><ServerName>sip:as{server}@{at}</ServerName>\
             <DefaultHandling>1</DefaultHandling></ApplicationServer></InitialFilterCriteria>",
            200 + server,
            test(&[0], "<Method>REGISTER</Method>"),
            test(&[1], &format!("<SessionCase>{}</SessionCase>", server % 2)),
            test(&[0, 1], &format!("<SIPHeader>{header}</SIPHeader>")),
        )
    };
    let ours = String::from_iter((0..MEASURED_AT).map(criterion)) + "</ServiceProfile>";
    chain::services(at).replace("smsip", "absent").replace("</ServiceProfile>", &ours)
}

/// The header by which a request meets that many servers' criteria.
pub fn summons(servers: u8) -> &'static str {
    const ALL: [&str; MEASURED_AT as usize + 1] = [
        "",
        "Subject: as0\r\n",
        "Subject: as0 as1\r\n",
        "Subject: as0 as1 as2\r\n",
        "Subject: as0 as1 as2 as3\r\n",
    ];
    ALL[usize::from(servers)]
}

/// Which of them a third-party REGISTER is for.
pub fn addressee(register: &Text<'_>) -> Option<u8> {
    register.uri().strip_prefix("sip:as")?.get(..1)?.parse().ok().filter(|&it| it < MEASURED_AT)
}

/// How many of them a request has passed.
pub fn visits(request: &Text<'_>) -> usize {
    request.all("Via: ").filter(|via| via.contains(BRANCH)).count()
}

const BRANCH: &str = ";branch=z9hG4bKserver";

/// The message as it goes back to the S-CSCF that sent it.
pub fn relay(at: SocketAddr, message: &Text<'_>, out: &mut Vec<u8>) {
    out.extend_from_slice(message.start_line.as_bytes());
    let is_request = !message.start_line.starts_with("SIP/");
    if is_request {
        let mut hash = DefaultHasher::new();
        message.value("Via: ").hash(&mut hash);
        put(out, format_args!("Via: SIP/2.0/UDP {at}{BRANCH}{:016x}\r\n", hash.finish()));
    }
    if message.kind() == "INVITE" {
        put(out, format_args!("Record-Route: <sip:{at};lr>\r\n"));
    }
    let mut ours = Some(if is_request { "Route: " } else { "Via: " });
    for line in &message.lines {
        match ours.take_if(|name| line.starts_with(*name)).map(|name| (name, line.split_once(',')))
        {
            None => out.extend_from_slice(line.as_bytes()),
            Some((name, Some((_, others)))) => {
                put(out, format_args!("{name}{}", others.trim_start()))
            }
            Some((_, None)) => {}
        }
    }
    put(out, format_args!("\r\n{}", message.body));
}
