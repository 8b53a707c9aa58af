"""The API's table of routes, and the OpenAPI document that is made from it."""

from collections.abc import Callable
from typing import Any, Final, NamedTuple, get_type_hints

import msgspec

from tracker.api import shapes
from tracker.api.operations import Operations

PREFIX: Final = "/api/v1"


class Endpoint(NamedTuple):
    """A POST takes a JSON body and needs the admin token. A GET takes a query and is open."""

    method: str
    name: str
    operation: Callable[..., msgspec.Struct]
    takes: type[msgspec.Struct] | None
    gives: type[msgspec.Struct]


def _route(operation: Callable[..., msgspec.Struct]) -> Endpoint:
    hints = get_type_hints(operation)
    method = "POST" if "body" in hints else "GET"
    return Endpoint(
        method, operation.__name__, operation, hints.get("body") or hints.get("query"), hints["return"]
    )


ROUTES: Final = [_route(member) for name, member in vars(Operations).items() if not name.startswith("_")]


def _json(description: str, schema: dict[str, Any]) -> dict[str, Any]:
    return {"description": description, "content": {"application/json": {"schema": schema}}}


def _parameters(query: type[msgspec.Struct]) -> list[dict[str, Any]]:
    properties = msgspec.json.schema_components([query])[1][query.__name__]["properties"]
    # A query has no null: an optional parameter is just left out.
    return [
        {"name": name, "in": "query", "schema": schema.get("anyOf", [schema])[0]}
        for name, schema in properties.items()
    ]


def openapi() -> dict[str, Any]:
    bodies = [route.takes for route in ROUTES if route.method == "POST"]
    kinds = [shapes.Error, *bodies, *(route.gives for route in ROUTES)]
    components = msgspec.json.schema_components(kinds, ref_template="#/components/schemas/{name}")
    # The suffix only keeps our classes apart from the tracker's own; clients know the shapes without it.
    references, schemas = msgspec.json.decode(msgspec.json.encode(components).replace(b'Json"', b'"'))
    reference = dict(zip(kinds, references, strict=True))

    def entry(name: str, summary: str | None, answer: dict[str, Any]) -> dict[str, Any]:
        responses = {"200": _json("Done.", answer), "default": _json("Why not.", reference[shapes.Error])}
        return {"operationId": name, "summary": summary or name, "responses": responses}

    paths = {}
    for route in ROUTES:
        described = entry(route.name, route.operation.__doc__, reference[route.gives])
        if route.method == "POST":
            described["requestBody"] = _json("What to change.", reference[route.takes]) | {"required": True}
            described["security"] = [{"adminToken": []}]
        elif route.takes is not None:
            described["parameters"] = _parameters(route.takes)
        paths[f"{PREFIX}/{route.name}"] = {route.method.lower(): described}
    paths[f"{PREFIX}/catalogue"] = {"get": entry("catalogue", "The catalogue file.", {"type": "object"})}
    paths[f"{PREFIX}/openapi.json"] = {"get": entry("openapi", "This document.", {"type": "object"})}
    return {
        "openapi": "3.1.0",
        "info": {"title": "boxfleet tracker", "version": "1"},
        "paths": paths,
        "components": {
            "schemas": schemas,
            "securitySchemes": {"adminToken": {"type": "http", "scheme": "bearer"}},
        },
    }
