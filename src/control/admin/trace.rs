//! The routes of a trace. Its client asks for the messages again and again, so no connection is
//! held, and a client that has gone is known by its silence.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::rejection::{JsonRejection, PathRejection};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};

use super::bodies::Failure;
use super::problem::{Kind, Problem};
use super::{Caller, EXCHANGE_TIMEOUT, Server};
use crate::control::node::Node;
use crate::ims::hss;
use crate::trace::Refusal;
use crate::trace::api::{Batch, NewTrace, Started};

const STORE_TIMEOUT: Duration = Duration::from_secs(3);
/// For the workers to learn of a trace. One that is stalled for longer joins it late.
const WORKER_TIMEOUT: Duration = Duration::from_secs(2);
const TEND_EVERY: Duration = Duration::from_millis(250);

/// Start to trace a user
#[utoipa::path(post, path = "/v1/traces", request_body = NewTrace, responses(
    (status = 201, description = "It is running", body = Started),
    (status = 409, description = "The node has as many traces as it may", body = Failure)))]
pub async fn start_trace(
    State(server): State<Server>,
    Extension(caller): Extension<Caller>,
    new: Result<Json<NewTrace>, JsonRejection>,
) -> Result<(StatusCode, Json<Started>), Problem> {
    let (Json(new), node) = (new?, server.node.clone());
    new.check().map_err(Refusal::Invalid)?;
    caller.deadline.store(Instant::now() + STORE_TIMEOUT + WORKER_TIMEOUT + EXCHANGE_TIMEOUT);
    let (mut aliases, warning) = match in_the_store(&server, new.user.clone()).await {
        Ok(aliases) => (aliases, None),
        Err(why) => {
            (Vec::new(), Some(format!("the store has not named the user's aliases: {why}")))
        }
    };
    aliases.extend(new.user.iter().flat_map(|user| node.registered_aliases(user)));
    aliases.sort();
    aliases.dedup();
    aliases.retain(|alias| !new.user.contains(alias));

    let id = node.tracer.start(node.clock.now(), &new, &aliases)?;
    node.log
        .info(move |f| write!(f, "admin: {} has started trace {id} of {}", caller.ip, new.user[0]));
    tokio::spawn(tend(node.clone(), id));
    let start = Instant::now();
    while !node.tracer.is_in_force() && start.elapsed() < WORKER_TIMEOUT {
        sleep(Duration::from_millis(2)).await;
    }
    Ok((StatusCode::CREATED, Json(Started { id, aliases, warning })))
}

/// Take a trace's messages
///
/// Each is given once. A trace ends if this is not asked for 10 seconds.
#[utoipa::path(post, path = "/v1/traces/{id}/take", params(("id" = u64, Path)), responses(
    (status = 200, description = "Those since the last time, oldest first", body = Batch),
    (status = 404, description = "There is no such trace, or it has ended", body = Failure)))]
pub async fn take_trace(
    State(Server { node, .. }): State<Server>,
    id: Result<Path<u64>, PathRejection>,
) -> Result<Json<Batch>, Problem> {
    Ok(Json(node.tracer.take(node.clock.now(), id?.0)?))
}

/// Stop a trace
#[utoipa::path(delete, path = "/v1/traces/{id}", params(("id" = u64, Path)), responses(
    (status = 204, description = "It has stopped"),
    (status = 404, description = "There is no such trace, or it has ended", body = Failure)))]
pub async fn stop_trace(
    State(Server { node, .. }): State<Server>,
    id: Result<Path<u64>, PathRejection>,
) -> Result<StatusCode, Problem> {
    node.tracer.stop(node.clock.now(), id?.0)?;
    Ok(StatusCode::NO_CONTENT)
}

async fn tend(node: Arc<Node>, id: u64) {
    while node.tracer.tend(node.clock.now(), id) {
        sleep(TEND_EVERY).await;
    }
    node.log.info(move |f| write!(f, "admin: trace {id} has ended"));
}

/// A store that hangs must not keep an operator from tracing what that does.
async fn in_the_store(server: &Server, identities: Vec<String>) -> Result<Vec<String>, String> {
    if server.node.hss.is_none() {
        return Ok(Vec::new());
    }
    let turn = server.store_calls.clone().try_acquire_owned().map_err(|_| "it is busy")?;
    let node = server.node.clone();
    let call = spawn_blocking(move || {
        let _turn = turn;
        hss::command::aliases(&node.config, &identities)
    });
    let outcome = timeout(STORE_TIMEOUT, call).await.map_err(|_| "it is too slow")?;
    outcome.map_err(|_| "see the node's log")?
}

impl From<Refusal> for Problem {
    fn from(refusal: Refusal) -> Problem {
        let kind = match refusal {
            Refusal::Invalid(_) => Kind::Invalid,
            Refusal::TooMany => Kind::Conflict,
            Refusal::Unknown => Kind::Unknown,
        };
        kind.because(refusal.to_string())
    }
}
