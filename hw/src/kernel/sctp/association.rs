//! An association, made to look like a stream of bytes while each message stays one on the wire.

use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsRawFd;

use socket2::Socket;

use super::abi::{self, Notification, NotificationParts, SendInfo};
use super::{Settings, set};

/// Messages in one system call.
const BATCH: usize = 64;
/// A peer's first message opens the connection, and its second shows that it has read ours. From
/// then on the order does not matter, and a lost packet need not hold back those behind it.
const OPENING_MESSAGES: u8 = 2;

#[derive(Default)]
pub struct Association {
    messages_received: u8,
    notification: NotificationParts,
    /// It has ended, and the bytes before that have been handed on first.
    error: Option<io::Error>,
}

impl Association {
    pub fn read(
        &mut self,
        socket: &Socket,
        buffer: &mut [u8],
        settings: &Settings,
    ) -> io::Result<usize> {
        if let Some(error) = self.error.take() {
            return Err(error);
        }
        let mut filled = 0;
        while filled < buffer.len() {
            match self.read_one(socket, &mut buffer[filled..], settings) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if filled == 0 => return Err(error),
                Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                Err(error) => {
                    // The kernel tells of an error only once. This brings another event.
                    let _ = socket.shutdown(Shutdown::Both);
                    self.error = Some(error);
                    break;
                }
            }
        }
        Ok(filled)
    }

    /// Takes only whole messages.
    pub fn write(
        &mut self,
        socket: &Socket,
        bytes: &[u8],
        settings: &Settings,
    ) -> io::Result<usize> {
        let mut sent = 0;
        while sent < bytes.len() {
            match self.write_batch(socket, &bytes[sent..], settings) {
                Ok(count) => sent += count,
                Err(error) if error.kind() == ErrorKind::WouldBlock && sent > 0 => break,
                Err(error) => return Err(error),
            }
        }
        Ok(sent)
    }

    /// One message, or as much of it as fits.
    fn read_one(
        &mut self,
        socket: &Socket,
        buffer: &mut [u8],
        settings: &Settings,
    ) -> io::Result<usize> {
        loop {
            let (count, flags) = receive(socket, buffer)?;
            let is_whole = flags & libc::MSG_EOR != 0;
            if flags & abi::MSG_NOTIFICATION == 0 {
                self.messages_received = self.messages_received.saturating_add(is_whole.into());
                return Ok(count);
            }
            match self.notification.add(&buffer[..count], is_whole) {
                Some(Notification::Lost) => {
                    return Err(socket.take_error()?.unwrap_or(ErrorKind::ConnectionReset.into()));
                }
                Some(Notification::Path { to, is_up }) => (settings.on_path)(to, is_up),
                None => {}
            }
        }
    }

    fn write_batch(&self, socket: &Socket, bytes: &[u8], settings: &Settings) -> io::Result<usize> {
        let is_ordered = settings.is_ordered || self.messages_received < OPENING_MESSAGES;
        let (mut messages, mut count, mut rest) = ([&[][..]; BATCH], 0, bytes);
        let mut stream = 0;
        while count < BATCH && !rest.is_empty() {
            let next = (settings.first_message)(rest);
            if count > 0 && next.stream != stream {
                break;
            }
            stream = next.stream;
            if next.is_barrier && !is_ordered && (count > 0 || !is_all_acknowledged(socket)?) {
                break;
            }
            (messages[count], rest) = rest.split_at(next.len);
            count += 1;
        }
        // The kernel holds back those with MSG_MORE to fill packets, until one comes without.
        let (messages, flags) = match count {
            0 => return Err(ErrorKind::WouldBlock.into()),
            1 => (&messages[..1], 0),
            _ => (&messages[..count - 1], libc::MSG_MORE),
        };
        let taken =
            send(socket, messages, &SendInfo::new(settings.ppid, stream, is_ordered), flags)?;
        Ok(messages[..taken].iter().map(|message| message.len()).sum())
    }
}

/// If not, an event comes when it is.
fn is_all_acknowledged(socket: &Socket) -> io::Result<bool> {
    let mut status = abi::Status::default();
    let (value, mut size) = ((&raw mut status).cast(), size_of::<abi::Status>() as libc::socklen_t);
    // SAFETY: the pointer and size describe `status`, for which any bytes are valid.
    let result = unsafe {
        libc::getsockopt(socket.as_raw_fd(), libc::IPPROTO_SCTP, abi::STATUS, value, &raw mut size)
    };
    if result != 0 {
        return Err(io::Error::last_os_error());
    }
    set(socket, abi::EVENTS, &abi::subscription(status.unacknowledged > 0))?;
    Ok(status.unacknowledged == 0)
}

/// Returns the length, and the flags.
fn receive(socket: &Socket, buffer: &mut [u8]) -> io::Result<(usize, libc::c_int)> {
    let mut part = libc::iovec { iov_base: buffer.as_mut_ptr().cast(), iov_len: buffer.len() };
    // SAFETY: a header of zeros is valid, and this one points only to `buffer`.
    let (count, header) = unsafe {
        let mut header: libc::msghdr = std::mem::zeroed();
        (header.msg_iov, header.msg_iovlen) = (&raw mut part, 1);
        (libc::recvmsg(socket.as_raw_fd(), &raw mut header, 0), header)
    };
    let count = usize::try_from(count).map_err(|_| io::Error::last_os_error())?;
    Ok((count, header.msg_flags))
}

/// Returns how many messages the kernel took.
fn send(
    socket: &Socket,
    messages: &[&[u8]],
    info: &SendInfo,
    flags: libc::c_int,
) -> io::Result<usize> {
    // SAFETY: both are plain integers and pointers, which may be zero.
    let (mut parts, mut headers): ([libc::iovec; BATCH], [libc::mmsghdr; BATCH]) =
        unsafe { std::mem::zeroed() };
    for ((message, part), header) in messages.iter().zip(&mut parts).zip(&mut headers) {
        *part =
            libc::iovec { iov_base: message.as_ptr().cast_mut().cast(), iov_len: message.len() };
        (header.msg_hdr.msg_iov, header.msg_hdr.msg_iovlen) = (part, 1);
        header.msg_hdr.msg_control = std::ptr::from_ref(info).cast_mut().cast();
        header.msg_hdr.msg_controllen = size_of::<SendInfo>() as _;
    }
    let (count, flags) = (messages.len().min(BATCH) as _, flags | libc::MSG_NOSIGNAL);
    // SAFETY: that many headers point to messages and to `info`, which the kernel only reads.
    let taken = unsafe { libc::sendmmsg(socket.as_raw_fd(), headers.as_mut_ptr(), count, flags) };
    usize::try_from(taken).map_err(|_| io::Error::last_os_error())
}
