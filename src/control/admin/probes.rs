//! What machines ask, outside `/v1`: the metrics, and whether the node is alive and ready.

use axum::Router;
use axum::extract::State;
use axum::http::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::from_fn_with_state;
use axum::response::IntoResponse;
use axum::routing::get;

use super::Server;
use super::access::{Access, guard};
use crate::control::inside::health;
use crate::control::metrics::{self, Format};

pub fn router(server: &Server) -> Router<Server> {
    let mut scrape = get(scrape);
    if server.node.config.admin.as_ref().is_some_and(|admin| !admin.has_public_metrics()) {
        scrape = scrape.route_layer(from_fn_with_state((server.clone(), Access::Local), guard));
    }
    Router::new()
        .route("/metrics", scrape)
        .route("/healthz", get(async |it: State<Server>| verdict(health::faults(&it.node))))
        .route("/readyz", get(async |it: State<Server>| verdict(health::problems(&it.node))))
}

async fn scrape(State(server): State<Server>, headers: HeaderMap) -> impl IntoResponse {
    let mut accepted = headers.get_all(ACCEPT).iter().filter_map(|it| it.to_str().ok());
    let format = match accepted.any(|it| it.contains("application/openmetrics-text")) {
        true => Format::OpenMetrics,
        false => Format::Prometheus,
    };
    ([(CONTENT_TYPE, format.content_type())], metrics::render_as(&server.node, format))
}

fn verdict(problems: Vec<String>) -> impl IntoResponse {
    let (status, text) = match problems.is_empty() {
        true => (StatusCode::OK, "ok".to_owned()),
        false => (StatusCode::SERVICE_UNAVAILABLE, problems.join("\n")),
    };
    (status, [(CACHE_CONTROL, "no-store")], text + "\n")
}
