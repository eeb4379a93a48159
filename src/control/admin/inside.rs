//! The routes that show a node itself. A handler's comment is its description in OpenAPI.

use axum::extract::rejection::{PathRejection, QueryRejection};
use axum::extract::{Path, Query, State};
use axum::{Extension, Json};
use serde::Deserialize;
use utoipa::IntoParams;

use super::bodies::{Failure, MAX_PAGE};
use super::problem::{Kind, Problem};
use super::{Caller, Server};
use crate::control::inside::health::NodeHealth;
use crate::control::inside::peers::Peers;
use crate::control::inside::pools::Pools;
use crate::control::inside::users::User;

const DEFAULT_PEERS: usize = 1000;
const LONGEST_ID: usize = 512;

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
#[serde(deny_unknown_fields)]
pub struct Limit {
    #[param(minimum = 1, maximum = 5000, default = 1000)]
    limit: Option<usize>,
}

/// Whether this node is ready, its roles, and each core's load
#[utoipa::path(get, path = "/v1/health", security((), ("token" = [])),
    responses((status = 200, description = "Ready or not", body = NodeHealth)))]
pub async fn show_health(State(server): State<Server>) -> Json<NodeHealth> {
    Json(NodeHealth::of(&server.node))
}

/// List the pools, with each instance's health and traffic
#[utoipa::path(get, path = "/v1/pools", security((), ("token" = [])),
    responses((status = 200, description = "Those of every role", body = Pools)))]
pub async fn list_pools(State(server): State<Server>) -> Json<Pools> {
    Json(Pools::of(&server.node).with_troubles(&server.node))
}

/// List the Diameter peers and the SIP connections
#[utoipa::path(get, path = "/v1/peers", params(Limit), security((), ("token" = [])),
    responses((status = 200, description = "The first so many", body = Peers)))]
pub async fn list_peers(
    State(server): State<Server>,
    limit: Result<Query<Limit>, QueryRejection>,
) -> Result<Json<Peers>, Problem> {
    match limit?.limit.unwrap_or(DEFAULT_PEERS) {
        limit @ 1..=MAX_PAGE => Ok(Json(Peers::of(&server.node.roster, limit))),
        _ => Err(Kind::Invalid.because(format!("`limit` must be from 1 to {MAX_PAGE}"))),
    }
}

/// Show a user's registration at this node's P-CSCF, S-CSCF and HSS
#[utoipa::path(get, path = "/v1/users/{id}", params(("id" = String, Path,
    description = "A public identity or a number. With an HSS, also a private identity or an IMSI")),
    responses(
    (status = 200, description = "At least one role knows the user", body = User),
    (status = 404, description = "None does", body = Failure)))]
pub async fn show_user(
    State(server): State<Server>,
    Extension(caller): Extension<Caller>,
    id: Result<Path<String>, PathRejection>,
) -> Result<Json<User>, Problem> {
    let Path(id) = id?;
    if id.len() > LONGEST_ID || id.contains(char::is_control) {
        let rule = format!("an identity has at most {LONGEST_ID} bytes, and no control character");
        return Err(Kind::Invalid.because(rule));
    }
    let (node, wanted) = (server.node.clone(), id.clone());
    let user = server.wait_for_store(&caller, move || User::find(&node, &wanted)).await?;
    let is_known = user.known().reduce(|one, other| one || other);
    match (is_known, &user.hss_error) {
        (Some(true), _) => Ok(Json(user)),
        (_, Some(why)) => Err(Kind::Store.because(format!("the store cannot be used: {why}"))),
        (Some(false), _) => Err(Kind::Unknown.because(format!("this node does not know {id}"))),
        (None, _) => Err(Kind::Unknown
            .because("this node has no [pcscf], [scscf] or [hss], and so knows no users")),
    }
}
