//! The routes under `/v1`. A handler's comment is its description in the OpenAPI document.

use axum::extract::rejection::{JsonRejection, PathRejection, QueryRejection};
use axum::extract::{DefaultBodyLimit, Path, Query};
use axum::handler::Handler;
use axum::http::header::LOCATION;
use axum::http::{Method, StatusCode};
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, MethodRouter, on};
use axum::{Json, Router};

use super::access::{Access, guard};
use super::bodies::{Account, Failure, MAX_PAGE, Nodes, Orders, Overview, Paging};
use super::cfs::Cfs;
use super::problem::{Kind, MAX_BODY, Problem};
use super::{Server, changes, inside, openapi};
use crate::ims::transfer::api::{NewOrder, Node, NodeStatus, Order};

const DEFAULT_PAGE: usize = 1000;

type Answer<T> = Result<Json<T>, Problem>;
type Body<T> = Result<Json<T>, JsonRejection>;
type Segment<T> = Result<Path<T>, PathRejection>;

pub struct Route {
    pub method: Method,
    pub path: &'static str,
    pub access: Access,
    handler: Box<dyn FnOnce(MethodFilter) -> MethodRouter<Server>>,
}

pub fn all() -> Vec<Route> {
    fn route<T: 'static>(
        method: Method,
        path: &'static str,
        access: Access,
        handler: impl Handler<T, Server>,
    ) -> Route {
        Route { method, path, access, handler: Box::new(|method| on(method, handler)) }
    }

    vec![
        route(Method::GET, "/v1/openapi.json", Access::Local, show_openapi),
        route(Method::GET, "/v1/status", Access::Local, show_status),
        route(Method::GET, "/v1/health", Access::Local, inside::show_health),
        route(Method::GET, "/v1/pools", Access::Local, inside::list_pools),
        route(Method::GET, "/v1/peers", Access::Local, inside::list_peers),
        route(Method::GET, "/v1/users/{id}", Access::Token, inside::show_user),
        route(Method::POST, "/v1/reload", Access::Token, changes::reload),
        route(Method::POST, "/v1/instances/{name}/drain", Access::Token, changes::drain_instance),
        route(Method::POST, "/v1/instances/{name}/enable", Access::Token, changes::enable_instance),
        route(Method::GET, "/v1/nodes", Access::Local, list_nodes),
        route(Method::POST, "/v1/nodes", Access::Token, add_node),
        route(Method::DELETE, "/v1/nodes/{name}", Access::Token, remove_node),
        route(Method::POST, "/v1/nodes/{name}/enable", Access::Token, enable_node),
        route(Method::GET, "/v1/orders", Access::Local, list_orders),
        route(Method::POST, "/v1/orders", Access::Token, create_order),
        route(Method::GET, "/v1/orders/{id}", Access::Local, show_order),
        route(Method::POST, "/v1/orders/{id}/cancel", Access::Token, cancel_order),
        route(Method::GET, "/v1/orders/{id}/account", Access::Token, show_account),
        route(Method::POST, "/v1/traces", Access::Token, super::trace::start_trace),
        route(Method::POST, "/v1/traces/{id}/take", Access::Token, super::trace::take_trace),
        route(Method::DELETE, "/v1/traces/{id}", Access::Token, super::trace::stop_trace),
    ]
}

pub fn router(server: &Server) -> Router<Server> {
    let add = |router: Router<Server>, Route { method, path, access, handler }| {
        let handler = handler(method.try_into().expect("it is a standard method"));
        router.route(path, handler.route_layer(from_fn_with_state((server.clone(), access), guard)))
    };
    let router = all().into_iter().fold(Router::new(), add);
    router
        .method_not_allowed_fallback(async || Kind::WrongMethod.because("see the Allow header"))
        .fallback(async || Kind::NoRoute.because("no such route: /v1/openapi.json lists them"))
        .layer(DefaultBodyLimit::max(MAX_BODY))
}

/// This document
#[utoipa::path(get, path = "/v1/openapi.json", security((), ("token" = [])),
    responses((status = 200, description = "OpenAPI 3.1", body = Object)))]
async fn show_openapi() -> Json<utoipa::openapi::OpenApi> {
    Json(openapi::document())
}

/// How this node is
#[utoipa::path(get, path = "/v1/status", security((), ("token" = [])),
    responses((status = 200, description = "Any node answers, CFS or not", body = Overview)))]
async fn show_status(cfs: Result<Cfs, Problem>) -> Answer<Overview> {
    let cfs = match cfs {
        Ok(cfs) => Some(cfs.ask(|desk, now| desk.status(now)).await?),
        Err(_) => None,
    };
    Ok(Json(Overview { version: env!("CARGO_PKG_VERSION").to_owned(), cfs }))
}

/// List the core's nodes
#[utoipa::path(get, path = "/v1/nodes", security((), ("token" = [])),
    responses((status = 200, description = "Each, with its health and users", body = Nodes)))]
async fn list_nodes(cfs: Cfs) -> Answer<Nodes> {
    Ok(Json(Nodes { nodes: cfs.ask(|desk, now| desk.nodes(now)).await? }))
}

/// Add a node
///
/// It becomes a target of orders, and is published in DNS.
#[utoipa::path(post, path = "/v1/nodes", request_body = Node, responses(
    (status = 201, description = "It has been added", body = NodeStatus),
    (status = 409, description = "Another has that name or URI", body = Failure)))]
async fn add_node(cfs: Cfs, node: Body<Node>) -> Result<(StatusCode, Json<NodeStatus>), Problem> {
    let Json(node) = node?;
    let done = |it: &NodeStatus| format!("added {} at {}", it.node.name, it.node.uri);
    Ok((StatusCode::CREATED, Json(cfs.change(|desk, now| desk.add_node(now, node), done).await?)))
}

/// Remove a node
#[utoipa::path(delete, path = "/v1/nodes/{name}", params(("name" = String, Path)), responses(
    (status = 204, description = "It has been removed"),
    (status = 404, description = "There is no such node", body = Failure),
    (status = 409, description = "It is in use, or in the CFS's file", body = Failure)))]
async fn remove_node(cfs: Cfs, name: Segment<String>) -> Result<StatusCode, Problem> {
    let Path(name) = name?;
    let done = format!("removed {name}");
    cfs.change(move |desk, now| desk.remove_node(now, &name), |()| done).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Give a drained node new users again
#[utoipa::path(post, path = "/v1/nodes/{name}/enable", params(("name" = String, Path)), responses(
    (status = 200, description = "It is not draining", body = NodeStatus),
    (status = 404, description = "There is no such node", body = Failure),
    (status = 409, description = "Its drain has not ended", body = Failure)))]
async fn enable_node(cfs: Cfs, name: Segment<String>) -> Answer<NodeStatus> {
    let Path(name) = name?;
    let done = |it: &NodeStatus| format!("enabled {}", it.node.name);
    cfs.change(move |desk, now| desk.enable_node(now, &name), done).await.map(Json)
}

/// List the latest orders
#[utoipa::path(get, path = "/v1/orders", security((), ("token" = [])),
    responses((status = 200, description = "Open and ended ones", body = Orders)))]
async fn list_orders(cfs: Cfs) -> Answer<Orders> {
    Ok(Json(Orders { orders: cfs.ask(|desk, _| desk.orders()).await? }))
}

/// Order a transfer or a drain
///
/// The answer comes once the order is planned and stored. Ask for it by its id to follow it.
#[utoipa::path(post, path = "/v1/orders", request_body = NewOrder, responses(
    (status = 200, description = "What a dry run would do", body = Order),
    (status = 201, description = "The order", body = Order,
        headers(("Location" = String, description = "Its path"))),
    (status = 404, description = "It names an unknown node", body = Failure),
    (status = 409, description = "It cannot be done as the core is now", body = Failure)))]
async fn create_order(cfs: Cfs, order: Body<NewOrder>) -> Result<Response, Problem> {
    let Json(order) = order?;
    if order.dry_run {
        return Ok(Json(cfs.ask(|desk, now| desk.order(now, order)).await?).into_response());
    }
    let done = |it: &Order| format!("made order {} about {}", it.id, it.from.name);
    let order = cfs.change(|desk, now| desk.order(now, order), done).await?;
    let location = [(LOCATION, format!("/v1/orders/{}", order.id))];
    Ok((StatusCode::CREATED, location, Json(order)).into_response())
}

/// Show an order and its progress
#[utoipa::path(get, path = "/v1/orders/{id}", params(("id" = u64, Path)),
    security((), ("token" = [])), responses(
    (status = 200, description = "The order", body = Order),
    (status = 404, description = "There is no such order", body = Failure)))]
async fn show_order(cfs: Cfs, id: Segment<u64>) -> Answer<Order> {
    let Path(id) = id?;
    cfs.ask(move |desk, _| desk.find(id)).await.map(Json)
}

/// Cancel an order
///
/// Moves that are under way are finished, and nobody is moved back.
#[utoipa::path(post, path = "/v1/orders/{id}/cancel", params(("id" = u64, Path)), responses(
    (status = 200, description = "The order", body = Order),
    (status = 404, description = "There is no such order", body = Failure),
    (status = 409, description = "It has ended", body = Failure)))]
async fn cancel_order(cfs: Cfs, id: Segment<u64>) -> Answer<Order> {
    let Path(id) = id?;
    let done = move |_: &Order| format!("cancelled order {id}");
    cfs.change(move |desk, _| desk.cancel(id), done).await.map(Json)
}

/// List the users whom an order has not moved, and why
#[utoipa::path(get, path = "/v1/orders/{id}/account", params(("id" = u64, Path), Paging), responses(
    (status = 200, description = "One page", body = Account),
    (status = 404, description = "There is no such order", body = Failure)))]
async fn show_account(
    cfs: Cfs,
    id: Segment<u64>,
    paging: Result<Query<Paging>, QueryRejection>,
) -> Answer<Account> {
    let (Path(id), Query(Paging { after, limit })) = (id?, paging?);
    let (after, limit) = (after.unwrap_or_default(), limit.unwrap_or(DEFAULT_PAGE));
    if !(1..=MAX_PAGE).contains(&limit) {
        return Err(Kind::Invalid.because(format!("`limit` must be from 1 to {MAX_PAGE}")));
    }
    // One more shows whether this page is the last.
    let mut entries = cfs.ask(move |desk, _| desk.account(id, &after, limit + 1)).await?;
    let next = (entries.len() > limit).then(|| entries[limit - 1].user.clone());
    entries.truncate(limit);
    Ok(Json(Account { entries, next }))
}
