//! The OpenAPI document, as others' tools read it.

use std::fs;
use std::process::Command;

use serde_json::{Value, json};

use super::Cfs;
use crate::needs;
use crate::rig::{isolate, wait_until};

#[test]
fn the_document_is_valid_and_every_operation_answers_as_it_says() {
    if !needs::programs(&["openapi-spec-validator"]) || !isolate() {
        return;
    }
    let cfs = Cfs::with_every_role();
    cfs.register(3);
    let node = json!({ "name": "cfd2", "role": "cfd", "uri": "sip:127.0.0.99", "capacity": 7 });
    let share = json!({ "node": "pcscf2", "amount": { "percent": 100 } });
    let order = json!({ "from": "pcscf1", "to": [share], "cause": "low-use" });
    let mut exchanges = Vec::new();
    let mut record = |method: &str, template: &str, body: &Value, status: u16| {
        let path = template.replace("{name}", "cfd2").replace("{id}", "1");
        let text = if body.is_null() { String::new() } else { body.to_string() };
        let answer = cfs.ask(&format!("{method} {path}"), &text);
        assert_eq!(answer.status, status, "{method} {path}: {}", answer.json);
        exchanges.push(json!([method.to_lowercase(), template, body, status, answer.json]));
        answer.json
    };
    let none = &Value::Null;
    let document = record("GET", "/v1/openapi.json", none, 200);
    record("GET", "/v1/status", none, 200);
    for path in ["/v1/health", "/v1/pools", "/v1/peers"] {
        record("GET", path, none, 200);
    }
    record("GET", "/v1/users/{id}", none, 404);
    // The files of its certificate are gone by now.
    record("POST", "/v1/reload", none, 422);
    record("POST", "/v1/instances/{name}/drain", none, 404);
    record("POST", "/v1/instances/{name}/enable", none, 404);
    record("POST", "/v1/nodes", &node, 201);
    record("POST", "/v1/nodes", &node, 409);
    record("GET", "/v1/nodes", none, 200);
    record("POST", "/v1/nodes/{name}/enable", none, 200);
    record("DELETE", "/v1/nodes/{name}", none, 204);
    record("GET", "/v1/orders/{id}", none, 404);
    record("POST", "/v1/orders", &json!({ "from": "pcscf1", "dry_run": true }), 200);
    record("POST", "/v1/orders", &order, 201);
    wait_until("it ends", || record("GET", "/v1/orders/{id}", none, 200)["state"] == "done");
    record("GET", "/v1/orders", none, 200);
    record("POST", "/v1/orders/{id}/cancel", none, 409);
    assert_eq!(
        record("GET", "/v1/orders/{id}/account", none, 200)["entries"][2]["reason"],
        "no-lcf"
    );

    record("POST", "/v1/traces", &json!({ "user": ["alice"], "seconds": 60 }), 201);
    record("POST", "/v1/traces/{id}/take", none, 200);
    record("DELETE", "/v1/traces/{id}", none, 204);

    let file = cfs.folder.path().join("exchanges.json");
    fs::write(&file, json!([document, exchanges]).to_string()).unwrap();
    let check = Command::new("python3").args(["-c", include_str!("check.py")]).arg(file).output();
    let check = check.unwrap();
    assert!(check.status.success(), "{}", String::from_utf8_lossy(&check.stderr));
}
