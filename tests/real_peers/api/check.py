"""Checks an OpenAPI document, and then real requests and answers against it."""

import json
import sys
from pathlib import Path

from jsonschema import Draft202012Validator
from openapi_spec_validator import validate

document, exchanges = json.loads(Path(sys.argv[1]).read_text())
validate(document)


def check(body, described):
    assert (body is None) == ("content" not in described), (body, described)
    if body is not None:
        schema = described["content"]["application/json"]["schema"]
        Draft202012Validator({**schema, "components": document["components"]}).validate(body)


untried = {(method, path) for path, methods in document["paths"].items() for method in methods}
for method, path, request, status, answer in exchanges:
    operation = document["paths"][path][method]
    check(request, operation.get("requestBody", {}))
    check(answer, operation["responses"][str(status)])
    untried.discard((method, path))
assert not untried, untried
