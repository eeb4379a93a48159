//! The OpenAPI document, made from the handlers and their types.

use utoipa::OpenApi;
use utoipa::openapi::path::Operation;
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::openapi::{self, Content, PathItem, Ref, ResponseBuilder};

use super::{changes, inside, routes};

#[derive(OpenApi)]
#[openapi(
    info(
        title = "imsplane",
        description = "The admin API of a node. Where the token is optional, that is only on loopback."
    ),
    security(("token" = [])),
    paths(
        routes::show_openapi,
        routes::show_status,
        inside::show_health,
        inside::list_pools,
        inside::list_peers,
        inside::show_user,
        changes::reload,
        changes::drain_instance,
        changes::enable_instance,
        routes::list_nodes,
        routes::add_node,
        routes::remove_node,
        routes::enable_node,
        routes::list_orders,
        routes::create_order,
        routes::show_order,
        routes::cancel_order,
        routes::show_account,
        super::trace::start_trace,
        super::trace::take_trace,
        super::trace::stop_trace,
    )
)]
struct Described;

pub fn document() -> openapi::OpenApi {
    let mut document = Described::openapi();
    let token = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
    document.components.get_or_insert_default().add_security_scheme("token", token);
    let failure = ResponseBuilder::new()
        .description("Any other error")
        .content("application/json", Content::new(Some(Ref::from_schema_name("Failure"))))
        .build();
    for operation in document.paths.paths.values_mut().flat_map(operations) {
        operation.responses.responses.insert("default".into(), failure.clone().into());
        // They would be the name of a Rust module.
        operation.tags = None;
    }
    document
}

fn operations(path: &mut PathItem) -> impl Iterator<Item = &mut Operation> {
    [&mut path.get, &mut path.post, &mut path.delete].into_iter().flatten()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::control::admin::access::Access;

    #[test]
    fn the_document_has_just_the_routes_that_are_served_and_says_which_need_the_token() {
        let document = serde_json::to_value(document()).unwrap();
        let mut described = BTreeMap::new();
        for (path, operations) in document["paths"].as_object().unwrap() {
            for (method, operation) in operations.as_object().unwrap() {
                let is_optional = operation["security"][0] == serde_json::json!({});
                let access = if is_optional { Access::Local } else { Access::Token };
                assert!(method == "get" || access == Access::Token, "{method} {path}");
                described.insert(format!("{} {path}", method.to_uppercase()), access);
            }
        }
        let served = routes::all().into_iter();
        assert_eq!(
            described,
            served.map(|it| (format!("{} {}", it.method, it.path), it.access)).collect()
        );
    }
}
