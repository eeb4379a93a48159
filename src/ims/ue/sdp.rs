//! Session descriptions for a phone that has no media (RFC 3264).

use std::net::IpAddr;

/// The discard port.
const PORT: u16 = 9;

/// An answer that takes the first audio format as inactive, or an offer if there is none to answer.
pub(super) fn describe(ip: IpAddr, session: u32, version: u32, offer: &[u8]) -> String {
    let address = format!("IN IP{} {ip}", if ip.is_ipv4() { 4 } else { 6 });
    let mut sdp =
        format!("v=0\r\no=- {session} {version} {address}\r\ns=-\r\nc={address}\r\nt=0 0\r\n");
    let offer = match str::from_utf8(offer) {
        Ok(offer) if offer.contains("\nm=") => offer,
        _ => "\nm=audio 9 RTP/AVP 0\na=rtpmap:0 PCMU/8000",
    };
    let mut has_audio = false;
    for stream in offer.split("\nm=").skip(1) {
        let mut words = stream.split_ascii_whitespace();
        let [kind, port, protocol, format] = [(); 4].map(|()| words.next().unwrap_or("0"));
        if kind != "audio" || port == "0" || std::mem::replace(&mut has_audio, true) {
            sdp += &format!("m={kind} 0 {protocol} {format}\r\n");
            continue;
        }
        sdp += &format!("m=audio {PORT} {protocol} {format}\r\n");
        let prefixes = ["rtpmap", "fmtp"].map(|name| format!("a={name}:{format} "));
        let kept = stream.lines().filter(|line| prefixes.iter().any(|it| line.starts_with(it)));
        sdp.extend(kept.chain(["a=inactive"]).flat_map(|line| [line, "\r\n"]));
    }
    sdp
}
