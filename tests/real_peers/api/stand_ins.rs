//! As much of the CSCFs as a CFS and a CFD need to see.

use std::net::UdpSocket;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use crate::rig::wait_until;

const NAP: Duration = Duration::from_millis(200);

/// Answers every request with 200, until it is dropped.
pub struct Probed {
    _socket: Arc<UdpSocket>,
}

impl Probed {
    pub fn start(address: &str) -> Probed {
        let socket = Arc::new(UdpSocket::bind(address).unwrap());
        socket.set_read_timeout(Some(NAP)).unwrap();
        let (owned, mut buffer) = (Arc::downgrade(&socket), [0; 4096]);
        thread::spawn(move || {
            while let Some(socket) = owned.upgrade() {
                let Ok((length, from)) = socket.recv_from(&mut buffer) else { continue };
                let request = String::from_utf8_lossy(&buffer[..length]);
                let copied = ["Via:", "From:", "To:", "Call-ID:", "CSeq:"];
                let lines = request.split_inclusive('\n');
                let lines = String::from_iter(
                    lines.filter(|it| copied.iter().any(|name| it.starts_with(name))),
                );
                let _ = socket.send_to(
                    format!("SIP/2.0 200 OK\r\n{lines}Content-Length: 0\r\n\r\n").as_bytes(),
                    from,
                );
            }
        });
        Probed { _socket: socket }
    }
}

/// Sends the CFD a third-party REGISTER for each of so many users of `pcscf1`.
pub fn report_registrations(users: u64) {
    let socket = UdpSocket::bind("127.0.0.41:5060").unwrap();
    socket.set_read_timeout(Some(NAP)).unwrap();
    for user in 0..users {
        let register = |host: &str, rest: String| {
            format!(
                "REGISTER sip:127.0.0.11 SIP/2.0\r\nVia: SIP/2.0/UDP {host};branch=z9hG4bK{user}\r\n\
                 From: <sip:u{user}@ims.test>;tag=1\r\nTo: <sip:u{user}@ims.test>\r\n\
                 Call-ID: {user}@{host}\r\nCSeq: 1 REGISTER\r\nMax-Forwards: 70\r\n\
                 Contact: <sip:{host}>\r\nExpires: 3600\r\n{rest}"
            )
        };
        let own =
            register("127.0.0.42", "Path: <sip:127.0.0.21;lr>\r\nContent-Length: 0\r\n\r\n".into());
        let body =
            format!("Content-Type: message/sip\r\nContent-Length: {}\r\n\r\n{own}", own.len());
        let (request, mut buffer) = (register("127.0.0.41", body), [0; 4096]);
        wait_until("the CFD has recorded it", || {
            socket.send_to(request.as_bytes(), "127.0.0.11:5060").unwrap();
            let length = socket.recv(&mut buffer).unwrap_or_default();
            let response = String::from_utf8_lossy(&buffer[..length]);
            assert!(length == 0 || response.starts_with("SIP/2.0 200"), "{response}");
            response.contains(&format!("Call-ID: {user}@"))
        });
    }
}
