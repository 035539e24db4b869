"""The controller's HTTP routes. Names and tickets travel in bodies, so no URL holds either."""

from __future__ import annotations

import json
from typing import Annotated, Any

from fastapi import APIRouter, FastAPI, Path, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import JSONResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from pydantic import ValidationError
from starlette.types import Scope

from shufflecast.controller.election import Election
from shufflecast.controller.http import schema
from shufflecast.controller.primary import Admission, RosterUpdate
from shufflecast.membership.protocol import GROUP_PORT, PROTOCOL_VERSION, RefusedError, StoreError

Tor = Annotated[int, Path(ge=0, le=2**31)]

_REFUSALS: dict[int | str, dict[str, Any]] = {
    status: {"model": schema.Problem, "description": meaning}
    for status, meaning in {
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
    }.items()
}

router = APIRouter(responses=_REFUSALS)


def create_app(election: Election) -> FastAPI:
    """The application that serves one controller."""
    # An embedded controller must not feed the job's own tracing with bodies that hold secrets.
    no_telemetry: Any = dict.fromkeys(("tracing", "metrics", "logs", "auto_configure"), False)
    app = FastAPI(
        title="Shufflecast controller",
        version=str(PROTOCOL_VERSION),
        description="If the controller has a token, send `Authorization: Bearer TOKEN`.",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        exception_handlers={RefusedError: _refuse, RequestValidationError: _refuse_invalid},
        telemetry=no_telemetry,
    )
    # include_router would build every route again, which takes 0.1 s of the first join.
    app.router.routes.extend(router.routes)
    app.state.election = election
    return app


async def answer_poll(election: Election, scope: Scope, body: bytes) -> Response | None:
    """Answer a well-formed poll, or return None to leave the request to the routes.

    Nearly all requests are polls, and FastAPI's layers would more than double their cost.
    """
    if (scope["method"], scope["path"]) != ("POST", "/v1/poll"):
        return None
    try:
        return await _poll(election, schema.PollRequest.model_validate_json(body))
    except ValidationError:
        return None
    except RefusedError as error:
        return await _refuse(None, error)


@router.post("/v1/poll", response_model=schema.RosterAnswer)
async def poll(body: schema.PollRequest, request: Request) -> Response:
    """Renew the lease, acknowledge a roster, and wait for a newer one."""
    return await _poll(_election(request), body)


@router.post("/v1/join", response_model=schema.JoinAnswer)
async def join(body: schema.JoinRequest, request: Request) -> Response:
    """Take a place in a group. Answers once it is stored and the switches forward to it."""
    primary = _election(request).primary
    admission = await primary.join(body.group, body.contact.to_contact(), body.nonce, body.size)
    return _admission_response(admission, primary.registry.lease_seconds)


@router.post("/v1/rejoin", response_model=schema.JoinAnswer)
async def rejoin(body: schema.RejoinRequest, request: Request) -> Response:
    """Come back with the same id after the lease ran out."""
    primary = _election(request).primary
    admission = await primary.reinstate(body.identity(), body.contact.to_contact(), body.size)
    return _admission_response(admission, primary.registry.lease_seconds)


@router.post("/v1/restore", response_model=schema.JoinAnswer)
async def restore(body: schema.RestoreRequest, request: Request) -> Response:
    """Bring a group back, after a poll was answered with 404."""
    primary = _election(request).primary
    admission = await primary.restore(body.identity(), body.view(), body.size)
    return _admission_response(admission, primary.registry.lease_seconds)


@router.post("/v1/await-known")
async def await_known(body: schema.WaitRequest, request: Request) -> schema.Outcome:
    """Wait until every member has acknowledged a roster with this one in it."""
    known = await _election(request).primary.wait_until_known(body.identity(), body.wait)
    return schema.Outcome(done=known)


@router.post("/v1/leave")
async def leave(body: schema.MemberRequest, request: Request) -> schema.Outcome:
    """Leave the group."""
    await _election(request).primary.leave(body.identity())
    return schema.Outcome(done=True)


@router.post("/v1/take-turn")
async def take_turn(body: schema.TurnRequest, request: Request) -> schema.Outcome:
    """Wait until no earlier sender needs this member's relays. A repeat keeps its place."""
    granted = await _election(request).primary.take_turn(body.identity(), body.number, body.wait)
    return schema.Outcome(done=granted)


@router.post("/v1/end-turn")
async def end_turn(body: schema.TurnRequest, request: Request) -> schema.Outcome:
    """Give up a turn, or the wait for it."""
    _election(request).primary.end_turn(body.identity(), body.number)
    return schema.Outcome(done=True)


@router.get("/v1/groups")
async def groups(request: Request) -> list[schema.GroupListing]:
    """List the groups that have members."""
    return [
        schema.GroupListing(
            name=name,
            address=group.address,
            port=GROUP_PORT,
            version=group.version,
            members=[group.leases[member_id].member for member_id in sorted(group.leases)],
        )
        for name, group in sorted(_election(request).primary.registry.groups.items())
        if group.leases
    ]


@router.get("/v1/fabric")
async def fabric(request: Request) -> schema.FabricAnswer:
    """Show the failed relays, and the hosts that send by unicast because of them."""
    election = _election(request)
    status = election.primary.registry.fabric
    return schema.FabricAnswer(
        driver=election.driver_name,
        failed_relays=sorted(status.failed_relays),
        unicast_hosts=sorted(status.unicast_hosts),
        problems=list(status.problems),
    )


@router.put("/v1/fabric/failed-relays/{tor}")
async def fail_relay(tor: Tor, request: Request) -> schema.FabricAnswer:
    """Route around a relay."""
    await _election(request).primary.set_relay(tor, failed=True)
    return await fabric(request)


@router.delete("/v1/fabric/failed-relays/{tor}")
async def restore_relay(tor: Tor, request: Request) -> schema.FabricAnswer:
    """Route through a relay again."""
    await _election(request).primary.set_relay(tor, failed=False)
    return await fabric(request)


@router.get("/health", response_model_exclude_none=True)
async def health(request: Request, response: Response) -> schema.Health:
    """Say whether the controller can do its work, and in which role. Needs no token."""
    election = _election(request)
    answer = schema.Health(
        status="ok",
        role="primary" if election.is_primary else "backup",
        driver=election.driver_name,
        protocol=PROTOCOL_VERSION,
    )
    if fault := election.fault:
        # Anyone may ask, so the cause, which names files and hosts, stays in the log.
        part = "store its state" if isinstance(fault, StoreError) else "program the switches"
        answer.status, answer.detail = "failing", f"it cannot {part}: its log says why"
        response.status_code = fault.status
    return answer


@router.get("/metrics", response_class=Response)
async def metrics(request: Request) -> Response:
    """Give the metrics in Prometheus's text format."""
    election = _election(request)
    election.update_gauges()
    return Response(generate_latest(election.metrics.registry), media_type=CONTENT_TYPE_LATEST)


def _election(request: Request) -> Election:
    election: Election = request.app.state.election
    return election


async def _poll(election: Election, body: schema.PollRequest) -> Response:
    update = await election.primary.poll(body.identity(), body.version, body.wait)
    return Response(_roster_json(update), media_type="application/json")


def _with_field(fields: dict[str, object], name: str, encoded: str) -> str:
    """Encode `fields` and one more whose value is JSON already."""
    return f'{json.dumps(fields)[:-1]}, "{name}": {encoded}}}'


def _roster_json(update: RosterUpdate) -> str:
    fields: dict[str, object] = {
        "version": update.version,
        "complete": update.changes.complete,
        "departed": update.changes.departed,
        "expired": update.expired,
        "peak": update.peak,
    }
    members = ",".join([lease.member_json for lease in update.changes.leases])
    return _with_field(fields, "members", f"[{members}]")


def _admission_response(admission: Admission, lease: float) -> Response:
    group = admission.group
    fields: dict[str, object] = {
        "member_id": admission.member_id,
        "ticket": group.ticket(admission.member_id),
        "address": group.address,
        "port": GROUP_PORT,
        "key": group.key.hex(),
        "lease": lease,
        "takes_turns": admission.takes_turns,
    }
    body = _with_field(fields, "roster", _roster_json(admission.roster))
    return Response(body, media_type="application/json")


async def _refuse(_: Request | None, error: RefusedError) -> Response:
    return JSONResponse({"detail": str(error)}, error.status)


async def _refuse_invalid(_: Request, error: RequestValidationError) -> Response:
    """Name the fields at fault. FastAPI's own answer would repeat their values."""
    faults = [f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()]
    return Response(json.dumps({"detail": "; ".join(faults)}), 422, media_type="application/json")
