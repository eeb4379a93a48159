//! Asking the CFS's desk, which blocks, from the server's thread, which must not.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use tokio::time::{Instant, timeout};

use super::problem::{Kind, Problem};
use super::{Caller, EXCHANGE_TIMEOUT, Server};
use crate::ims::transfer::Desk;
use crate::ims::transfer::api::Refusal;

/// An order over a million users takes seconds to plan, and other calls wait behind it.
const STORE_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Cfs {
    desk: Arc<Desk>,
    server: Server,
    caller: Caller,
}

impl FromRequestParts<Server> for Cfs {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, server: &Server) -> Result<Cfs, Problem> {
        let desk = server.node.transfer.desk().ok_or_else(|| {
            Kind::NoCfs.because("this node has no [cfs]: ask the admin address of one that has")
        })?;
        let caller = parts.extensions.get::<Caller>().expect("each connection has one").clone();
        Ok(Cfs { desk: desk.clone(), server: server.clone(), caller })
    }
}

impl Cfs {
    /// `call` is given the time since the Unix epoch.
    pub async fn ask<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Desk, Duration) -> Result<T, Refusal> + Send + 'static,
    ) -> Result<T, Problem> {
        let turn = self.server.store_calls.clone().try_acquire_owned();
        let turn = turn.map_err(|_| Kind::Busy.because("too many requests wait for the store"))?;
        let desk = self.desk.clone();
        // The turn goes with the call, which runs on if the client leaves.
        let call = tokio::task::spawn_blocking(move || {
            let _turn = turn;
            call(&desk, SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
        });
        self.caller.deadline.store(Instant::now() + STORE_TIMEOUT + EXCHANGE_TIMEOUT);
        let outcome = timeout(STORE_TIMEOUT, call).await;
        self.caller.deadline.store(Instant::now() + EXCHANGE_TIMEOUT);
        match outcome {
            Ok(Ok(answer)) => Ok(answer?),
            Ok(Err(_)) => Err(Kind::Store.because("the call has failed: see the node's log")),
            Err(_) => {
                Err(Kind::Timeout.because("the store has not answered. A change may yet be made"))
            }
        }
    }

    /// Asks, logs who has done what, and lets DNS follow.
    pub async fn change<T: Send + 'static>(
        &self,
        call: impl FnOnce(&Desk, Duration) -> Result<T, Refusal> + Send + 'static,
        done: impl FnOnce(&T) -> String + Send + 'static,
    ) -> Result<T, Problem> {
        let (node, ip) = (self.server.node.clone(), self.caller.ip);
        self.ask(move |desk, now| {
            let outcome = call(desk, now)?;
            let done = done(&outcome);
            node.log.info(move |f| write!(f, "admin: {ip} has {done}"));
            if desk.is_active() && node.config.cfs.as_ref().is_some_and(|it| it.dns.is_some()) {
                node.dns_updates.catch_up();
            }
            Ok(outcome)
        })
        .await
    }
}
