"""The OpenAPI description, generated from the routes and their schemas."""

import functools
from typing import Any

from pydantic.json_schema import models_json_schema

from ecgjax.web._api import ROUTES, Route
from ecgjax.web._shapes import NOTICE, Error

_REFERENCE = "#/components/schemas/{model}"
_FILES = {
    "type": "array",
    "items": {"type": "string", "format": "binary"},
    "description": "One record: a file, or a WFDB header with its signal files.",
}


@functools.cache
def description() -> dict[str, Any]:
    paths: dict[str, dict[str, Any]] = {}
    for route in ROUTES:
        path = route.path.replace("<id:number>", "{id}")
        paths.setdefault(path, {})[route.method.lower()] = _operation(route)
    used = [
        Error,
        *(
            s
            for r in ROUTES
            for s in (r.takes.get("body"), *r.gives.values())
            if isinstance(s, type)
        ),
    ]
    _, schemas = models_json_schema([(s, "validation") for s in used], ref_template=_REFERENCE)
    return {
        "openapi": "3.1.0",
        "info": {"title": "ecgjax", "version": "1", "description": NOTICE},
        "paths": paths,
        "security": [{"token": []}],
        "components": {
            "schemas": schemas["$defs"],
            "securitySchemes": {
                "token": {
                    "type": "http",
                    "scheme": "bearer",
                    "description": "If the server has one.",
                }
            },
        },
    }


def _operation(route: Route) -> dict[str, Any]:
    successes = {
        str(status): {"description": "Queued." if status == 202 else "Done."}
        | ({"content": _content(kind)} if kind else {})
        for status, kind in route.gives.items()
    }
    refusal = {"description": "Refused. Nothing was stored.", "content": _content(Error)}
    outage = {"description": "The database failed. Try again.", "content": _content(Error)}
    operation: dict[str, Any] = {
        "operationId": route.view.__name__,
        "summary": route.view.__doc__,
        "parameters": _parameters(route),
        "responses": {**successes, "4XX": refusal, "503": outage},
    }
    if shape := route.takes.get("body"):
        operation["requestBody"] = {"required": True, "content": _content(shape)}
    if shape := route.takes.get("form"):
        schema = shape.model_json_schema()
        schema |= {"properties": {"file": _FILES, **schema["properties"]}, "required": ["file"]}
        content = {"multipart/form-data": {"schema": schema}}
        operation["requestBody"] = {"required": True, "content": content}
    return operation | ({"security": []} if route.path == "/health" else {})


def _parameters(route: Route) -> list[dict[str, Any]]:
    number = {"name": "id", "in": "path", "required": True, "schema": {"type": "integer"}}
    fields = shape.model_json_schema()["properties"] if (shape := route.takes.get("query")) else {}
    in_query = [{"name": name, "in": "query", "schema": schema} for name, schema in fields.items()]
    return [number, *in_query] if "<" in route.path else in_query


def _content(kind: Any) -> dict[str, Any]:
    if isinstance(kind, str):
        return {kind: {}}
    return {"application/json": {"schema": {"$ref": _REFERENCE.format(model=kind.__name__)}}}
