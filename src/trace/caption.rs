//! What a ladder writes on a message's arrow, and beside it.

use crate::wire::diameter::{self, application, avp, command, flag};
use crate::wire::sip::{self, Fields, StartLine};

pub fn diameter_label(message: diameter::Message<'_>) -> String {
    let header = message.header();
    let stem = match header.command {
        command::CAPABILITIES_EXCHANGE => "CE",
        command::DEVICE_WATCHDOG => "DW",
        command::DISCONNECT_PEER => "DP",
        command::AA => "AA",
        command::CREDIT_CONTROL => "CC",
        command::SESSION_TERMINATION => "ST",
        command::USER_AUTHORIZATION => "UA",
        command::SERVER_ASSIGNMENT => "SA",
        command::LOCATION_INFO => "LI",
        command::MULTIMEDIA_AUTH => "MA",
        command::USER_DATA => "UD",
        command::REGISTRATION_TERMINATION => "RT",
        command::PUSH_PROFILE => "PP",
        command::CANCEL_LOCATION => "CL",
        command::UPDATE_LOCATION => "UL",
        command::AUTHENTICATION_INFORMATION => "AI",
        command::INSERT_SUBSCRIBER_DATA => "ID",
        command::PURGE_UE => "PU",
        other => &other.to_string(),
    };
    match message.result_code().or_else(|| message.experimental_result_code()) {
        _ if header.has(flag::RETRANSMITTED) => format!("{stem}R (T)"),
        _ if header.is_request() => format!("{stem}R"),
        Some(code) => format!("{stem}A {code}"),
        None => format!("{stem}A"),
    }
}

pub fn diameter_details(message: diameter::Message<'_>) -> String {
    let header = message.header();
    if header.application == application::BASE {
        return String::new();
    }
    let host = |key| str::from_utf8(message.find(key)?.data()).ok()?.split('.').next();
    let origin = host(avp::ORIGIN_HOST).unwrap_or("nobody");
    let destination = host(avp::DESTINATION_HOST).unwrap_or("the realm");
    let end = match host(avp::REDIRECT_HOST) {
        _ if header.is_request() => format!(" for {destination}"),
        Some(uri) => format!(": ask {}", uri.trim_start_matches("aaa://")),
        None => String::new(),
    };
    format!("#{} from {origin}{end}", header.end_to_end)
}

pub fn sip_label(message: &sip::Message<'_>) -> String {
    match message.start_line {
        StartLine::Request { method, .. } => text(method).to_owned(),
        StartLine::Response { code } => code.to_string(),
    }
}

pub fn sip_details(message: &sip::Message<'_>) -> String {
    let StartLine::Request { method, uri, .. } = message.start_line else { return String::new() };
    let fields = Fields::of(message);
    let user = |name| fields.addresses(name).next().map_or("nobody", |it| short(it.uri));
    match method {
        b"REGISTER" if fields.value("Expires") == Some(b"0") => format!("{}, to end", user("To")),
        b"REGISTER" => user("To").to_owned(),
        b"INVITE" | b"MESSAGE" if fields.value("P-Asserted-Identity").is_some() => {
            format!("from {} for {}", user("P-Asserted-Identity"), short(uri))
        }
        b"INVITE" | b"MESSAGE" => format!("for {}", short(uri)),
        _ => String::new(),
    }
}

fn text(bytes: &[u8]) -> &str {
    str::from_utf8(bytes).unwrap_or_default()
}

/// The user, or the number.
fn short(uri: &[u8]) -> &str {
    text(uri).split([':', '@', ';']).nth(1).unwrap_or(text(uri))
}
