"""The OpenAPI description of the routes."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from pydantic import TypeAdapter

from shufflecast.controller.http.dispatch import Route
from shufflecast.controller.http.schema import Problem
from shufflecast.membership.protocol import PROTOCOL_VERSION

_REFUSALS = {
    400: "The request cannot be carried out.",
    401: "The token is missing or wrong.",
    403: "The request came from a web page.",
    404: "No group of that name gave out that ticket.",
    409: "The member's group has given way to one from before a restart.",
    410: "The member's lease ran out. It may rejoin.",
    413: "The body is too large.",
    422: "The request does not match this description.",
    429: "A limit on groups, members or open requests is reached.",
    502: "The switches could not be programmed.",
    503: "This controller is not the primary.",
    507: "The state could not be saved.",
}


def describe(routes: Sequence[Route]) -> dict[str, Any]:
    bodies = {route.takes for route in routes if not route.parameter}
    types: set[Any] = {Problem, *bodies, *(route.gives for route in routes)} - {None}
    schemas, definitions = TypeAdapter.json_schemas(
        [(each, "validation", TypeAdapter(each)) for each in types],
        ref_template="#/components/schemas/{model}",
    )

    def content(of: Any) -> dict[str, Any]:
        return (
            {"content": {"application/json": {"schema": schemas[of, "validation"]}}} if of else {}
        )

    refusals = {str(n): {"description": text, **content(Problem)} for n, text in _REFUSALS.items()}
    paths: dict[str, dict[str, Any]] = {}
    for route in routes:
        name, method = route.handler.__name__, route.method.lower()
        success = {"description": "Successful Response", **content(route.gives)}
        operation: dict[str, Any] = {
            "summary": name.replace("_", " ").title(),
            "description": route.handler.__doc__,
            "operationId": re.sub(r"\W", "_", f"{name}{route.path}_{method}"),
            "responses": {"200": success, **refusals},
        }
        if route.takes and route.parameter:
            field = route.takes.model_json_schema()["properties"][route.parameter]
            operation["parameters"] = [
                {"name": route.parameter, "in": "path", "required": True, "schema": field}
            ]
        elif route.takes:
            operation["requestBody"] = {"required": True, **content(route.takes)}
        paths.setdefault(route.path, {})[method] = operation
    return {
        "openapi": "3.1.0",
        "info": {
            "title": "Shufflecast controller",
            "description": "If the controller has a token, send `Authorization: Bearer TOKEN`.",
            "version": str(PROTOCOL_VERSION),
        },
        "paths": paths,
        "components": {"schemas": definitions["$defs"]},
    }
