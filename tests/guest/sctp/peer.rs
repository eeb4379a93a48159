//! A peer that the test plays itself. Over SCTP it insists on one Diameter message in each.

use std::io::{ErrorKind, IoSliceMut, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::AsRawFd;
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::socket::{MsgFlags, recvmsg};
use socket2::{Domain, Protocol, SockAddr, Socket, Type};

use super::message::*;
use crate::rig::PATIENCE;

pub struct Peer(pub Socket);

fn address(text: &str) -> SockAddr {
    text.parse::<SocketAddr>().unwrap().into()
}

fn bind(at: &str) -> Socket {
    let domain = Domain::for_address(at.parse().unwrap());
    let socket = Socket::new(domain, Type::STREAM, Some(Protocol::SCTP)).unwrap();
    socket.set_reuse_address(true).unwrap();
    socket.set_send_buffer_size(1 << 20).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket.bind(&address(at)).unwrap();
    socket
}

impl Peer {
    fn new(socket: Socket) -> Peer {
        socket.set_read_timeout(Some(PATIENCE)).unwrap();
        Peer(socket)
    }

    pub fn tcp(to: &str) -> Peer {
        Peer::new(TcpStream::connect(to).unwrap().into())
    }

    pub fn dial(from: &str, to: &str) -> Peer {
        let socket = bind(from);
        socket.connect(&address(to)).unwrap();
        Peer::new(socket)
    }

    pub fn accept(at: &str) -> Peer {
        let listener = bind(at);
        listener.listen(1).unwrap();
        loop {
            match listener.accept() {
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                accepted => return Peer::new(accepted.unwrap().0),
            }
        }
    }

    pub fn abort(self) {
        self.0.set_linger(Some(Duration::ZERO)).unwrap();
    }

    pub fn send(&mut self, message: &Msg) {
        self.0.write_all(&message.0).unwrap();
    }

    #[track_caller]
    pub fn receive(&mut self) -> Msg {
        let stated_len =
            |bytes: &[u8]| u32::from_be_bytes([0, bytes[1], bytes[2], bytes[3]]) as usize;
        let mut bytes = vec![0; 4];
        self.0.read_exact(&mut bytes).unwrap();
        bytes.resize(stated_len(&bytes), 0);
        let (last, middle) = bytes[4..].split_last_mut().unwrap();
        self.0.read_exact(middle).unwrap();
        let flags = loop {
            let mut parts = [IoSliceMut::new(std::slice::from_mut(last))];
            match recvmsg::<()>(self.0.as_raw_fd(), &mut parts, None, MsgFlags::empty()) {
                Err(Errno::EINTR) => {}
                received => break received.unwrap().flags,
            }
        };
        let is_sctp = self.0.protocol().unwrap() == Some(Protocol::SCTP);
        assert_eq!(flags.contains(MsgFlags::MSG_EOR), is_sctp, "the SCTP message goes on");
        Msg(bytes)
    }

    #[track_caller]
    pub fn ask(&mut self, request: &Msg) -> Msg {
        self.send(request);
        let answer = self.receive();
        assert_eq!(answer.header().end_to_end, request.header().end_to_end);
        answer
    }

    pub fn serve(&mut self, host: &str) {
        let answer = self.receive().answer(host, result::SUCCESS);
        self.send(&answer.with(|it| it.vendor_application(VENDOR_3GPP, application::CX)));
    }
}
