//! What machines ask, outside `/v1`: the metrics, and whether the node is alive and ready.

use axum::extract::State;
use axum::http::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::from_fn_with_state;
use axum::response::IntoResponse;
use axum::routing::{MethodRouter, get};
use axum::{Extension, Router};

use super::access::{Access, guard};
use super::{Caller, Server};
use crate::control::inside::health;
use crate::control::metrics::{self, Format};
use crate::control::node::Node;

pub fn router(server: &Server) -> Router<Server> {
    let mut scrape = get(scrape);
    if server.node.config.admin.as_ref().is_some_and(|admin| !admin.has_public_metrics()) {
        scrape = scrape.route_layer(from_fn_with_state((server.clone(), Access::Local), guard));
    }
    Router::new()
        .route("/metrics", scrape)
        .route("/healthz", probe(health::faults))
        .route("/readyz", probe(health::problems))
}

async fn scrape(State(server): State<Server>, headers: HeaderMap) -> impl IntoResponse {
    let mut accepted = headers.get_all(ACCEPT).iter().filter_map(|it| it.to_str().ok());
    let format = match accepted.any(|it| it.contains("application/openmetrics-text")) {
        true => Format::OpenMetrics,
        false => Format::Prometheus,
    };
    ([(CONTENT_TYPE, format.content_type())], metrics::render_as(&server.node, format))
}

/// Anyone may learn whether all is well. The reasons name pools, so they are for those who may read the API.
fn probe(find: fn(&Node) -> Vec<String>) -> MethodRouter<Server> {
    get(async move |server: State<Server>, caller: Extension<Caller>, headers: HeaderMap| {
        let (status, text) = match find(&server.node).join("\n") {
            reasons if reasons.is_empty() => (StatusCode::OK, "ok".to_owned()),
            reasons if server.admit(Access::Local, caller.ip, &headers).is_ok() => {
                (StatusCode::SERVICE_UNAVAILABLE, reasons)
            }
            _ => (StatusCode::SERVICE_UNAVAILABLE, "not ok".to_owned()),
        };
        (status, [(CACHE_CONTROL, "no-store")], text + "\n")
    })
}
