//! A SIP user agent on UDP that sends whatever it is given.

use std::net::UdpSocket;
use std::time::{Duration, Instant};

use super::SIP;
use crate::rig::PATIENCE;

const T1: Duration = Duration::from_millis(500);

pub struct UserAgent {
    socket: UdpSocket,
    sent: u32,
}

pub struct Response {
    pub code: u16,
    pub text: String,
}

impl UserAgent {
    pub fn udp() -> UserAgent {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(SIP).unwrap();
        socket.set_read_timeout(Some(T1)).unwrap();
        UserAgent { socket, sent: 0 }
    }

    /// From and to `user`, with these further header lines. `BRANCH` and `CALL` are then filled in.
    pub fn draft(&mut self, method: &str, user: &str, lines: &str) -> String {
        self.sent += 1;
        let (own, cseq) = (self.socket.local_addr().unwrap(), self.sent);
        let uri = if method == "REGISTER" { "ims.test".into() } else { format!("{user}@ims.test") };
        format!(
            "{method} sip:{uri} SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bKBRANCH\r\n\
             Max-Forwards: 70\r\nFrom: <sip:{user}@ims.test>;tag=1\r\nTo: <sip:{user}@ims.test>\r\n\
             Call-ID: CALL\r\nCSeq: {cseq} {method}\r\nContact: <sip:{own}>\r\n{lines}\
             Content-Length: 0\r\n\r\n"
        )
    }

    /// With a branch and a Call-ID of its own.
    pub fn request(&mut self, method: &str, user: &str, lines: &str) -> String {
        let draft = self.draft(method, user, lines);
        let id = format!("{}.{}", self.socket.local_addr().unwrap().port(), self.sent);
        draft.replace("BRANCH", &id).replace("CALL", &id)
    }

    pub fn send(&self, request: impl AsRef<[u8]>) {
        self.socket.send(request.as_ref()).unwrap();
    }

    /// Retransmits until the final response with its CSeq comes. Requests get 200 meanwhile.
    #[track_caller]
    pub fn ask(&self, request: impl AsRef<[u8]>) -> Response {
        let (request, start, mut buffer) = (request.as_ref(), Instant::now(), vec![0; 1 << 16]);
        let cseq = |text: &str| text.lines().find(|it| it.starts_with("CSeq:")).map(String::from);
        let wanted = cseq(&String::from_utf8_lossy(request));
        while start.elapsed() < PATIENCE {
            self.send(request);
            while let Ok(len) = self.socket.recv(&mut buffer) {
                let text = String::from_utf8_lossy(&buffer[..len]).into_owned();
                match text.strip_prefix("SIP/2.0 ").map(|it| it[..3].parse().unwrap()) {
                    Some(code @ 200..) if cseq(&text) == wanted => return Response { code, text },
                    Some(_) => {}
                    None => self.send(ok(&buffer[..len])),
                }
            }
        }
        panic!("no final response to {wanted:?}");
    }
}

/// It has every header of the request.
pub fn ok(request: &[u8]) -> Vec<u8> {
    let end_of_line = request.iter().position(|&byte| byte == b'\r').unwrap();
    [b"SIP/2.0 200 OK", &request[end_of_line..]].concat()
}
