//! Front ends of the HSS, driven through their gates, on both stores.

mod cx;
mod files;
mod limits;
#[path = "../../support/hss_message.rs"]
mod message;
mod notices;
mod restoration;
mod s6a_and_sh;
#[path = "../../support/store.rs"]
pub mod store;

use std::sync::Arc;
use std::time::Duration;

use imsplane::internal::ims::hss::{Gate, Subscribers};
use imsplane::internal::{Boot, Config, Log, Node, metrics};
use message::Code::{Base, Experimental};
use message::*;
use store::{Store, on_both_stores};

use crate::diameter::message::assignment::*;
use crate::diameter::message::*;

const ALICE: User<'_> = ("alice@ims.test", "sip:alice@ims.test");
const TABLET: User<'_> = ("tablet@ims.test", "tel:+15550100");
const IMSI: &str = "001010000000001";
const PHONE: User<'_> = ("001010000000001@ims.test", "sip:001010000000001@ims.test");
const VOICEMAIL: &str = "<InitialFilterCriteria><Priority>1</Priority><ApplicationServer>\
    <ServerName>sip:voicemail.ims.test</ServerName></ApplicationServer>\
    <Extension><ContinueOnRetarget/></Extension></InitialFilterCriteria>";

struct Hss {
    front_ends: Vec<Arc<Node>>,
    /// The one that is asked.
    current: usize,
    subscribers: Subscribers,
    store: Store,
    now: Duration,
}

impl Hss {
    fn empty(store: Store) -> Hss {
        let subscribers = Subscribers::open(&store.location).unwrap();
        let now = Duration::from_secs(1_800_000_000);
        let mut hss = Hss { front_ends: Vec::new(), current: 0, subscribers, store, now };
        hss.start("store_timeout = '60s'");
        hss
    }

    /// With Alice, who has a password, and a phone, which has a SIM.
    fn new(store: Store) -> Hss {
        let hss = Hss::empty(store);
        hss.run("add alice --password secret --msisdn +15550100");
        hss.run(&format!("add --imsi {IMSI} --msisdn +15550101 --k {K} --op {OP}"));
        hss
    }

    /// Another front end, with these keys, which is then the one that is asked.
    fn start(&mut self, keys: &str) {
        self.current = self.front_ends.len();
        let config = format!(
            "[diameter]\nhost = 'hss{}.ims.test'\nrealm = 'ims.test'
            listen = ['tcp://127.0.0.1:3868']\nclients = [{{ host = '*', from = '127.0.0.1' }}]
            [hss]\nstore = '{}'\n{keys}",
            self.current, self.store.location
        );
        let (config, _) = Config::parse("node.toml", config.as_bytes()).unwrap();
        let boot = Boot { secret: [self.current as u8; 16], seed: 0, started: self.now };
        self.front_ends.push(Arc::new(Node::new(config, boot, Log::new().0)));
    }

    fn gate(&self) -> &Gate {
        self.front_ends[self.current].hss.as_ref().unwrap()
    }

    #[track_caller]
    fn run(&self, command: &str) -> String {
        self.subscribers.command(command).unwrap()
    }

    #[track_caller]
    fn refusal(&self, command: &str) -> String {
        self.subscribers.command(command).unwrap_err()
    }

    fn work(&self) -> Vec<Msg> {
        while self.gate().do_one(self.now) {}
        std::iter::from_fn(|| self.gate().poll(0)).map(Msg).collect()
    }

    /// Time stands still, so the outbox is not looked at again.
    #[track_caller]
    fn ask(&self, request: &Msg) -> Msg {
        assert!(self.gate().submit(0, &request.0));
        let [answer] = <[Msg; 1]>::try_from(self.work()).unwrap();
        answer.assert_answers(request);
        answer
    }

    #[track_caller]
    fn outcome(&self, request: &Msg) -> Code {
        self.ask(request).outcome()
    }

    /// The result, and the first label of Server-Name.
    #[track_caller]
    fn server(&self, request: &Msg) -> (Code, String) {
        let answer = self.ask(request);
        let name = answer.texts(avp::SERVER_NAME).concat();
        (answer.outcome(), name.replace("sip:", "").replace(".ims.test", ""))
    }

    #[track_caller]
    fn register(&self, scscf: &str, user: User<'_>) -> Msg {
        assert_eq!(self.outcome(&mar(scscf, user, "Unknown")), SUCCESS);
        let answer = self.ask(&sar(scscf, user, REGISTRATION));
        assert_eq!(answer.outcome(), SUCCESS);
        answer
    }

    /// The requests that it has sent by then.
    fn after(&mut self, seconds: u64) -> Vec<Msg> {
        self.now += Duration::from_secs(seconds);
        self.work()
    }

    fn reply(&self, request: &Msg, code: u32) {
        self.gate().handle_answer(request.header().hop_by_hop, &request.answer("peer", code).0);
    }

    /// Accepts all that it has to say.
    fn notices(&mut self) -> Vec<Msg> {
        let mut all = Vec::new();
        while let more @ [_, ..] = &self.after(1)[..] {
            more.iter().for_each(|request| self.reply(request, result::SUCCESS));
            all.extend_from_slice(more);
        }
        all
    }

    /// For each: its command, host, user and reason.
    fn told(&mut self) -> Vec<String> {
        let summary = |request: &Msg| {
            let reason = request.all(&[avp::DEREGISTRATION_REASON, avp::REASON_CODE]).concat();
            let reason = [reason, request.all(&[avp::CANCELLATION_TYPE]).concat()].concat();
            let command = match request.header().command {
                command::REGISTRATION_TERMINATION => "RTR",
                command::PUSH_PROFILE => "PPR",
                command::CANCEL_LOCATION => "CLR",
                command::INSERT_SUBSCRIBER_DATA => "IDR",
                other => panic!("command {other}"),
            };
            let (host, user) = (request.text(avp::DESTINATION_HOST), request.text(avp::USER_NAME));
            let reason = reason.last().map(|it| format!(" {it}")).unwrap_or_default();
            format!("{command} {host} {user}{reason}")
                .replace(".ims.test", "")
                .replace("@ims.test", "")
        };
        self.notices().iter().map(summary).collect()
    }

    fn metric(&self, series: &str) -> u64 {
        let text = metrics::render(&self.front_ends[self.current]);
        let value = text.lines().find_map(|line| line.strip_prefix(&format!("imsplane_{series} ")));
        value.unwrap().parse().unwrap()
    }
}

/// One service profile for each list of identities.
fn subscription(private: &str, profiles: &[(&[&str], &str)]) -> String {
    let identity = |uri| format!("<PublicIdentity><Identity>{uri}</Identity></PublicIdentity>");
    let profiles = profiles.iter().map(|(uris, services)| {
        format!(
            "<ServiceProfile>{}{services}</ServiceProfile>",
            String::from_iter(uris.iter().map(identity))
        )
    });
    format!(
        "<IMSSubscription><PrivateID>{private}</PrivateID>{}</IMSSubscription>",
        String::from_iter(profiles)
    )
}

const NOT_REGISTERED: Code = Experimental(experimental::IDENTITY_NOT_REGISTERED);
const UNKNOWN: Code = Experimental(experimental::USER_UNKNOWN);
const UNABLE: Code = Base(result::UNABLE_TO_COMPLY);
