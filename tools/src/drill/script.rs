//! What the Diameter drills have in common: configurations, and requests that are played to the end.

use std::cell::RefCell;
use std::collections::HashSet;
use std::rc::Rc;

use anyhow::{Result, ensure};

use super::seen::{Party, Seen};
use super::stage::{Stage, host};
use crate::diameter::messages::Request;
use crate::diameter::{HSS, REALM};
use crate::rig;

pub type Build = fn(Request<'_>) -> Vec<u8>;

/// The id also numbers the session and the user.
pub fn build(from: Party, to: Option<&str>, id: u32, kind: Build) -> Vec<u8> {
    build_about(id, from, to, id, kind)
}

fn build_about(user: u32, from: Party, to: Option<&str>, id: u32, kind: Build) -> Vec<u8> {
    let [session, user] = [id, user].map(|number| format!("{number:010}"));
    kind(Request { from: &host(from), to, id, session: &session, user: &user })
}

/// How a proxy logs it.
pub fn state(instance: Party, state: &str) -> String {
    format!("{} of pool {HSS} is {state}", host(instance))
}

/// `[diameter]`, with `keys` added, and a client entry for each of `clients`: a pattern's first
/// label, and more keys after a comma.
pub fn node(stage: &Stage, party: Party, clients: &[(&str, &str)], keys: &str) -> String {
    let entry = |(name, keys): &(_, _)| {
        format!("{{ host = '{name}.{REALM}', from = '127.0.0.0/8'{keys} }},")
    };
    format!(
        "[diameter]
        host = '{}'
        realm = '{REALM}'
        listen = ['tcp://{}']
        clients = [{}]
        client_answer_timeout = '30s'
        {keys}\n",
        host(party),
        stage.diameter_address(party),
        String::from_iter(clients.iter().map(entry)),
    )
}

/// A pool whose timeout no stall of the machine reaches. Each instance has more keys after a comma.
pub fn pool(stage: &Stage, name: &str, keys: &str, instances: &[(Party, &str)]) -> String {
    let entry = |&(party, keys): &(Party, _)| {
        let (host, address) = (host(party), stage.diameter_address(party));
        format!("{{ host = '{host}', connect = 'tcp://{address}'{keys} }},")
    };
    format!(
        "[[diameter.pool]]
        host = '{name}'
        answer_timeout = '30s'
        max_attempts = 1
        ramp = '0s'
        instances = [{}]
        {keys}\n",
        String::from_iter(instances.iter().map(entry))
    )
}

/// Returns once the proxy has all these instances of the logical HSS up.
pub fn start_proxy(
    stage: &mut Stage,
    proxy: Party,
    config: &str,
    instances: &[Party],
) -> Result<()> {
    stage.start_node(proxy, config)?;
    instances.iter().try_for_each(|instance| stage.await_log(proxy, &state(instance, "up")))
}

/// Calls `send` every few milliseconds, until the messages since the call are as `done` wants them.
pub fn send_until(
    stage: &mut Stage,
    what: &str,
    done: impl Fn(&[Seen]) -> bool,
    mut send: impl FnMut(&mut Stage) -> Result<()>,
) -> Result<()> {
    let old = stage.watch()?.len();
    rig::wait_for(what, || {
        send(stage)?;
        Ok(done(&stage.watch()?[old..]).then_some(()))
    })
}

/// Gives each request an id of its own, and picks those that the ladder draws.
pub struct Script {
    last_id: u32,
    drawn: Rc<RefCell<HashSet<u32>>>,
    to_draw: usize,
}

impl Script {
    pub fn new(stage: &mut Stage) -> Script {
        let drawn = Rc::<RefCell<HashSet<u32>>>::default();
        let ids = drawn.clone();
        stage.draw_only(move |it| !it.is_base() && ids.borrow().contains(&it.id()));
        Script { last_id: 0, drawn, to_draw: 0 }
    }

    pub fn draw_next(&mut self, requests: usize) {
        self.to_draw = requests;
    }

    pub fn draw(&mut self, id: u32) {
        self.drawn.borrow_mut().insert(id);
    }

    pub fn request(&mut self, from: Party, to: Option<&str>, user: u32, kind: Build) -> Vec<u8> {
        self.last_id += 1;
        if self.to_draw > 0 {
            self.to_draw -= 1;
            self.draw(self.last_id);
        }
        build_about(user, from, to, self.last_id, kind)
    }

    /// Has `client` ask the logical HSS about each user, all at once. Returns the requests as the
    /// proxy `dra` passed them on.
    pub fn send(
        &mut self,
        stage: &mut Stage,
        client: Party,
        users: impl IntoIterator<Item = u32>,
        kind: Build,
    ) -> Result<Vec<Seen>> {
        let first = self.last_id + 1;
        for user in users {
            stage.order(client, &self.request(client, Some(HSS), user, kind))?;
        }
        let passed_on = |id| {
            let seen = stage.expect("a request to be passed on", |it| {
                it.from == "dra" && !it.is_base() && it.id() == id
            })?;
            ensure!(seen.is_request(), "{client} got {}", seen.label());
            Ok(seen)
        };
        (first..=self.last_id).map(passed_on).collect()
    }

    /// Also waits until each has succeeded. Returns the instances that served them.
    pub fn ask(
        &mut self,
        stage: &mut Stage,
        client: Party,
        users: impl IntoIterator<Item = u32>,
        kind: Build,
    ) -> Result<Vec<Party>> {
        let requests = self.send(stage, client, users, kind)?;
        expect_success(stage, client, &requests)?;
        Ok(requests.iter().map(|request| request.to).collect())
    }
}

/// `client` is told of success for each, after the party that it was sent to has answered.
pub fn expect_success(stage: &mut Stage, client: Party, requests: &[Seen]) -> Result<()> {
    for request in requests {
        stage.expect_answer(request)?;
        let is_it = |it: &Seen| it.to == client && it.is_answer() && it.id() == request.id();
        let answer = stage.expect(&format!("the answer to #{}", request.id()), is_it)?;
        ensure!(answer.is_success(), "{client} got {}", answer.label());
    }
    Ok(())
}

/// How many of `served` each of `instances` is.
pub fn shares<const N: usize>(instances: [Party; N], served: &[Party]) -> [usize; N] {
    instances.map(|instance| served.iter().filter(|&&it| it == instance).count())
}
