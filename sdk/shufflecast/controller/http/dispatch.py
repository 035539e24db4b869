"""Finds a request's route, checks its input with pydantic, and encodes the answer.

FastAPI would do the same, but takes longer to load than all the rest of a job's first broadcast,
and more than doubles the cost of a poll.
"""

from __future__ import annotations

import json
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError
from pydantic_core import to_json

from shufflecast.controller.election import Election
from shufflecast.membership.protocol import RefusedError

_Handler = TypeVar("_Handler", bound=Callable[..., Awaitable[Any]])


class Response(NamedTuple):
    status: int
    body: bytes
    headers: dict[str, str]


@dataclass(frozen=True)
class Route:
    """`handler` takes the election and, if there is a `takes`, one of those.

    That is read from the body, unless the path ends in `{name}`: it then has this one field. The
    handler returns a `gives`, or a response. A route that gives None does not answer in JSON.
    """

    method: str
    path: str
    handler: Callable[..., Awaitable[Any]]
    takes: type[BaseModel] | None
    gives: Any

    @property
    def parameter(self) -> str:
        return self.path.partition("{")[2].removesuffix("}")


class Routes:
    def __init__(self) -> None:
        self.all: list[Route] = []
        self._by_path: dict[str, dict[str, Route]] = {}

    def add(
        self, method: str, path: str, takes: type[BaseModel] | None, gives: Any
    ) -> Callable[[_Handler], _Handler]:
        def register(handler: _Handler) -> _Handler:
            self.all.append(route := Route(method, path, handler, takes, gives))
            self._by_path.setdefault(path.partition("{")[0], {})[method] = route
            return handler

        return register

    async def answer(self, election: Election, method: str, path: str, body: bytes) -> Response:
        folder, _, last = path.rpartition("/")
        methods = self._by_path.get(path) or self._by_path.get(f"{folder}/")
        if not methods or not last:
            return refusal(404, "Not Found")
        if (route := methods.get(method)) is None:
            return refusal(405, "Method Not Allowed", Allow=", ".join(methods))
        try:
            if route.takes is None:
                given = []
            elif route.parameter:
                given = [route.takes.model_validate({route.parameter: last})]
            else:
                given = [route.takes.model_validate(json.loads(body))]
        except ValidationError as error:
            return refusal(422, _faults("path" if route.parameter else "body", error))
        except (ValueError, RecursionError):
            return refusal(422, "body: this is not JSON")
        try:
            answer = await route.handler(election, *given)
        except RefusedError as error:
            return refusal(error.status, str(error))
        return answer if isinstance(answer, Response) else json_response(to_json(answer))


def json_response(encoded: str | bytes, status: int = 200, **headers: str) -> Response:
    body = encoded.encode() if isinstance(encoded, str) else encoded
    return Response(status, body, {"Content-Type": "application/json", **headers})


def refusal(status: int, detail: str, **headers: str) -> Response:
    return json_response(json.dumps({"detail": detail}), status, **headers)


def _faults(place: str, error: ValidationError) -> str:
    """Name the fields at fault. pydantic's own text would repeat their values."""
    return "; ".join(
        f"{'.'.join(map(str, (place, *fault['loc'])))}: {fault['msg']}" for fault in error.errors()
    )
