//! Signed exchanges with the zone's primary server (RFC 8945). They use TCP, since an update
//! outgrows a datagram.

use std::io::{self, ErrorKind, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use hickory_proto::op::{Message, MessageType, OpCode, Query, ResponseCode};
use hickory_proto::rr::rdata::SRV;
use hickory_proto::rr::rdata::tsig::TsigError;
use hickory_proto::rr::{Name, RData, Record, RecordType};

use crate::control::clock::unix_time;
use crate::control::config::dns_update::DnsUpdate;

pub const TIMEOUT: Duration = Duration::from_secs(3);

/// Each error completes a sentence that starts with the server.
pub struct Link<'a> {
    config: &'a DnsUpdate,
    stream: TcpStream,
}

impl Link<'_> {
    pub fn open(config: &DnsUpdate) -> Result<Link<'_>, String> {
        let stream = TcpStream::connect_timeout(&config.server.0, TIMEOUT)
            .and_then(|stream| stream.set_write_timeout(Some(TIMEOUT)).map(|()| stream))
            .map_err(|why| format!("cannot be reached over TCP: {why}"))?;
        Ok(Link { config, stream })
    }

    pub fn read(&mut self, name: &Name) -> Result<Vec<SRV>, String> {
        let answer = self.ask(message(OpCode::Query, name, RecordType::SRV))?;
        if !answer.authoritative {
            let name = plain(name);
            return Err(format!("is not the authority for {name}: check `server` and `zone`"));
        }
        let records = answer.answers.into_iter().filter(|it| it.name == *name);
        Ok(records
            .filter_map(|it| if let RData::SRV(srv) = it.data { Some(srv) } else { None })
            .collect())
    }

    pub fn update(&mut self, records: Vec<Record>) -> Result<(), String> {
        let mut update = message(OpCode::Update, &self.config.zone.0, RecordType::SOA);
        update.authorities = records;
        self.ask(update).map(drop)
    }

    fn ask(&mut self, mut request: Message) -> Result<Message, String> {
        let now = unix_time().as_secs();
        let unwritable = |why| format!("cannot be sent this request: {why}");
        let verifier = request.finalize(&self.config.key().0, now).map_err(unwritable)?;
        let bytes = request.to_vec().map_err(unwritable)?;
        // The encoder leaves out what does not fit, and sets TC.
        if Message::from_vec(&bytes).is_ok_and(|it| it.truncation) {
            return Err("cannot be sent so many nodes in one update".into());
        }
        let bytes = self.exchange(&bytes).map_err(|why| match why.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => format!("did not answer in {TIMEOUT:?}"),
            ErrorKind::UnexpectedEof => "closed the connection without an answer".into(),
            _ => format!("did not answer: {why}"),
        })?;
        let answer = Message::from_vec(&bytes).ok();
        let answer = answer
            .filter(|it| it.id == request.id && it.message_type == MessageType::Response)
            .ok_or("sent something that is not an answer")?;
        // A refusal often cannot be signed. To believe a forged one costs only a retry.
        if let Some(why) = self.refusal(request.op_code, &answer) {
            return Err(why);
        }
        match verifier.map(|mut it| it.verify(&bytes)) {
            Some(Ok(_)) => Ok(answer),
            _ => Err("gave an answer that is not signed with our key".into()),
        }
    }

    fn refusal(&self, asked: OpCode, answer: &Message) -> Option<String> {
        let (zone, key) = (plain(&self.config.zone.0), plain(self.config.key().0.signer_name()));
        let allow = format!("check that it is the primary of {zone} and lets key {key} update it");
        let signature = answer.signature().and_then(|it| it.data.error);
        let (code, advice) = match (signature, answer.response_code) {
            (None, ResponseCode::NoError) => return None,
            (None, ResponseCode::NXDomain) if asked == OpCode::Query => return None,
            (Some(TsigError::BadSig), _) => {
                ("BADSIG".into(), format!("it has another secret for key {key}"))
            }
            (Some(TsigError::BadTime), _) => {
                ("BADTIME".into(), "its clock and ours are too far apart".into())
            }
            (Some(TsigError::BadKey), _) => ("BADKEY".into(), allow),
            (Some(other), _) => (format!("TSIG error {}", u16::from(other)), allow),
            (None, ResponseCode::ServFail) => ("SERVFAIL".into(), "see its log".into()),
            (None, other) => (format!("{other:?}").to_uppercase(), allow),
        };
        let what = if asked == OpCode::Update { "the update" } else { "a signed query" };
        Some(format!("refused {what} with {code}: {advice}"))
    }

    fn exchange(&mut self, request: &[u8]) -> io::Result<Vec<u8>> {
        let length = u16::try_from(request.len()).map_err(io::Error::other)?;
        let deadline = Instant::now() + TIMEOUT;
        self.stream.write_all(&[&length.to_be_bytes(), request].concat())?;
        let mut length = [0; 2];
        self.fill(&mut length, deadline)?;
        let mut answer = vec![0; u16::from_be_bytes(length).into()];
        self.fill(&mut answer, deadline).map(|()| answer)
    }

    /// `read_exact` would wait anew for each byte.
    fn fill(&mut self, mut rest: &mut [u8], deadline: Instant) -> io::Result<()> {
        while !rest.is_empty() {
            let left = deadline.checked_duration_since(Instant::now()).filter(|it| !it.is_zero());
            self.stream.set_read_timeout(Some(left.ok_or(ErrorKind::TimedOut)?))?;
            match self.stream.read(rest) {
                Ok(0) => return Err(ErrorKind::UnexpectedEof.into()),
                Ok(count) => rest = &mut rest[count..],
                Err(why) if why.kind() == ErrorKind::Interrupted => {}
                Err(why) => return Err(why),
            }
        }
        Ok(())
    }
}

/// Its last dot would seem to end the sentence.
fn plain(name: &Name) -> String {
    name.to_ascii().trim_end_matches('.').to_owned()
}

fn message(operation: OpCode, name: &Name, kind: RecordType) -> Message {
    let mut message = Message::new(fastrand::u16(..), MessageType::Query, operation);
    message.add_query(Query::query(name.clone(), kind));
    message
}
