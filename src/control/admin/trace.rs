//! The routes of a trace. Its client asks for the messages again and again, so no connection is
//! held, and a client that has gone is known by its silence.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::rejection::{JsonRejection, PathRejection};
use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use axum::{Extension, Json};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};

use super::bodies::Failure;
use super::problem::{Kind, Problem};
use super::{Caller, Server};
use crate::control::inside::users::User;
use crate::control::node::Node;
use crate::trace::api::{Batch, NewTrace, Started};
use crate::trace::{LEASE, Refusal};

/// A store that hangs must not keep an operator from tracing what that does.
const SEARCH_TIMEOUT: Duration = Duration::from_secs(3);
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
    let (asked, identities) = (node.clone(), new.user.clone());
    let search = server.wait_for_store(&caller, move || aliases(&asked, &identities));
    let (aliases, trouble) = match timeout(SEARCH_TIMEOUT, search).await {
        Ok(Ok(found)) => found,
        _ => (Vec::new(), Some("the search for them took too long".into())),
    };
    let warning = trouble.map(|why| format!("some of the user's aliases may be unknown: {why}"));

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
    Extension(caller): Extension<Caller>,
    id: Result<Path<u64>, PathRejection>,
) -> Result<Response, Problem> {
    let Path(id) = id?;
    // A full queue takes a while to mask on a busy host, and a probe must not wait for that.
    caller.deadline.store(Instant::now() + LEASE);
    let take = move || Ok(Json(node.tracer.take(node.clock.now(), id)?).into_response());
    spawn_blocking(take).await.map_err(|_| Kind::Busy.because("the node is stopping"))?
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

/// Blocks. With them comes the error of the HSS's store, if there was one.
fn aliases(node: &Node, identities: &[String]) -> (Vec<String>, Option<String>) {
    let (mut found, mut trouble) = (BTreeSet::new(), None);
    for identity in identities {
        if !found.contains(identity) {
            let user = User::find(node, identity);
            found.extend(user.identities().cloned());
            trouble = trouble.or(user.hss_error);
        }
    }
    (found.into_iter().filter(|alias| !identities.contains(alias)).collect(), trouble)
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
