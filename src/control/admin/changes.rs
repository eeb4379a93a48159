//! The routes that change a node itself. A handler's comment is its description in OpenAPI.

use std::sync::Arc;
use std::time::Duration;

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::{Extension, Json};
use serde::Deserialize;
use tokio::time::{Instant, timeout};
use utoipa::IntoParams;

use super::bodies::{Admission, Failure};
use super::problem::{Kind, Problem};
use super::{Caller, EXCHANGE_TIMEOUT, Server};
use crate::control::reload::Reloaded;
use crate::nexthop::{Liveness, Member};

/// A table of ten million subscribers takes many seconds to read.
const RELOAD_TIMEOUT: Duration = Duration::from_secs(60);

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Scope {
    /// Only in this pool, and not in each that has the instance.
    pool: Option<String>,
    /// Drain it even if that leaves a pool with no instance.
    #[serde(default)]
    force: bool,
}

/// Read the configuration file again
///
/// The answer comes once every worker follows it. A file is applied whole or not at all.
#[utoipa::path(post, path = "/v1/reload", responses(
    (status = 200, description = "It is in force", body = Reloaded),
    (status = 422, description = "It has errors, or changes keys that need a restart: one to a line", body = Failure)))]
pub async fn reload(
    State(server): State<Server>,
    Extension(Caller { ip, deadline }): Extension<Caller>,
) -> Result<Json<Reloaded>, Problem> {
    let outcome = server.node.reloads.ask();
    let outcome = outcome.ok_or(Kind::Busy.because("too many requests wait for a reload"))?;
    server.node.log.info(move |f| write!(f, "admin: {ip} has asked for a reload"));
    deadline.store(Instant::now() + RELOAD_TIMEOUT + EXCHANGE_TIMEOUT);
    match timeout(RELOAD_TIMEOUT, outcome).await {
        Ok(Ok(Ok(report))) => Ok(Json(report)),
        Ok(Ok(Err(errors))) => Err(Kind::Refused.because(errors.join("\n"))),
        _ => Err(Kind::Timeout.because("the reload has not ended: see the node's log")),
    }
}

/// Give an instance of a pool no new work
///
/// It keeps its connection, dialogs and sessions. This lasts until it is enabled, or the node restarts.
#[utoipa::path(post, path = "/v1/instances/{name}/drain", params(("name" = String, Path), Scope), responses(
    (status = 200, description = "It is drained", body = Admission),
    (status = 404, description = "No pool has it", body = Failure),
    (status = 409, description = "No other instance of a pool is in service", body = Failure)))]
pub async fn drain_instance(
    State(server): State<Server>,
    Extension(caller): Extension<Caller>,
    name: Result<Path<String>, PathRejection>,
    scope: Result<Query<Scope>, QueryRejection>,
) -> Result<Json<Admission>, Problem> {
    set_drained(&server, &caller, &name?, &scope?.0, true).map(Json)
}

/// Give a drained instance new work again
#[utoipa::path(post, path = "/v1/instances/{name}/enable", params(("name" = String, Path), Scope), responses(
    (status = 200, description = "It is not drained", body = Admission),
    (status = 404, description = "No pool has it", body = Failure)))]
pub async fn enable_instance(
    State(server): State<Server>,
    Extension(caller): Extension<Caller>,
    name: Result<Path<String>, PathRejection>,
    scope: Result<Query<Scope>, QueryRejection>,
) -> Result<Json<Admission>, Problem> {
    set_drained(&server, &caller, &name?, &scope?.0, false).map(Json)
}

fn set_drained(
    Server { node, .. }: &Server,
    &Caller { ip, .. }: &Caller,
    name: &str,
    scope: &Scope,
    drained: bool,
) -> Result<Admission, Problem> {
    let is_meant = |pool: &Liveness| {
        scope.pool.as_ref().is_none_or(|it| it.eq_ignore_ascii_case(&pool.spec.name))
    };
    let pools = node.pools().into_iter().map(|(.., pool)| pool).filter(|pool| is_meant(pool));
    let places: Vec<(Member, Arc<Liveness>)> =
        pools.filter_map(|pool| Some((pool.find(name)?, pool))).collect();
    let Some((first, pool)) = places.first() else {
        let which = scope.pool.as_ref().map_or(String::new(), |pool| format!(" named {pool}"));
        return Err(Kind::Unknown.because(format!("no pool{which} has an instance {name}")));
    };
    let instance = pool.spec.members[first.index()].name.clone();
    if let Some((_, pool)) =
        places.iter().find(|(it, pool)| drained && !scope.force && is_last(pool, *it))
    {
        let pool = &pool.spec.name;
        return Err(Kind::Conflict.because(format!(
            "no other instance of {pool} is in service, so new requests would fail; `force` drains it anyway"
        )));
    }
    for (_, pool) in places.iter().filter(|(member, pool)| pool.set_drained(*member, drained)) {
        let (pool, name) = (pool.spec.name.clone(), instance.clone());
        let (event, verb) =
            if drained { ("instance-drained", "drained") } else { ("instance-enabled", "enabled") };
        let line = node.log.event(event).instance(&pool, &name);
        line.info(move |f| write!(f, "admin: {ip} has {verb} {name} of pool {pool}"));
    }
    let pools = places.iter().map(|(_, pool)| pool.spec.name.to_string()).collect();
    Ok(Admission { instance: instance.to_string(), drained, pools })
}

fn is_last(pool: &Liveness, member: Member) -> bool {
    let serves = |&it: &Member| pool.health(it).is_up() && !pool.health(it).is_drained;
    pool.members().filter(serves).eq([member])
}
