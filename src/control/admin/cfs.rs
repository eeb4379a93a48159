//! Asking the CFS's desk.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::FromRequestParts;
use axum::http::request::Parts;

use super::problem::{Kind, Problem};
use super::{Caller, Server};
use crate::control::clock::unix_time;
use crate::ims::transfer::Desk;
use crate::ims::transfer::api::Refusal;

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
        let desk = self.desk.clone();
        let call = move || call(&desk, unix_time());
        Ok(self.server.wait_for_store(&self.caller, call).await??)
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
