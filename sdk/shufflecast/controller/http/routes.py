"""The controller's HTTP routes. Names and tickets travel in bodies, so no URL holds either."""

from __future__ import annotations

import json

from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from shufflecast.controller.election import Election
from shufflecast.controller.http import openapi, schema
from shufflecast.controller.http.dispatch import Response, Routes, json_response
from shufflecast.controller.primary import Admission, RosterUpdate
from shufflecast.membership.protocol import GROUP_PORT, PROTOCOL_VERSION, StoreError

routes = Routes()


@routes.add("POST", "/v1/poll", schema.PollRequest, schema.RosterAnswer)
async def poll(election: Election, body: schema.PollRequest) -> Response:
    """Renew the lease, acknowledge a roster, and wait for a newer one."""
    update = await election.primary.poll(body.identity(), body.version, body.wait)
    return json_response(_roster_json(update))


@routes.add("POST", "/v1/join", schema.JoinRequest, schema.JoinAnswer)
async def join(election: Election, body: schema.JoinRequest) -> Response:
    """Take a place in a group. Answers once it is stored and the switches forward to it."""
    primary = election.primary
    admission = await primary.join(body.group, body.contact.to_contact(), body.nonce, body.size)
    return _admission_response(admission, primary.registry.lease_seconds)


@routes.add("POST", "/v1/rejoin", schema.RejoinRequest, schema.JoinAnswer)
async def rejoin(election: Election, body: schema.RejoinRequest) -> Response:
    """Come back with the same id after the lease ran out."""
    primary = election.primary
    admission = await primary.reinstate(body.identity(), body.contact.to_contact(), body.size)
    return _admission_response(admission, primary.registry.lease_seconds)


@routes.add("POST", "/v1/restore", schema.RestoreRequest, schema.JoinAnswer)
async def restore(election: Election, body: schema.RestoreRequest) -> Response:
    """Bring a group back, after a poll was answered with 404."""
    primary = election.primary
    admission = await primary.restore(body.identity(), body.view(), body.size)
    return _admission_response(admission, primary.registry.lease_seconds)


@routes.add("POST", "/v1/await-known", schema.WaitRequest, schema.Outcome)
async def await_known(election: Election, body: schema.WaitRequest) -> schema.Outcome:
    """Wait until every member has acknowledged a roster with this one in it."""
    known = await election.primary.wait_until_known(body.identity(), body.wait)
    return schema.Outcome(done=known)


@routes.add("POST", "/v1/leave", schema.MemberRequest, schema.Outcome)
async def leave(election: Election, body: schema.MemberRequest) -> schema.Outcome:
    """Leave the group."""
    await election.primary.leave(body.identity())
    return schema.Outcome(done=True)


@routes.add("POST", "/v1/take-turn", schema.TurnRequest, schema.Outcome)
async def take_turn(election: Election, body: schema.TurnRequest) -> schema.Outcome:
    """Wait until no earlier sender needs this member's relays. A repeat keeps its place."""
    granted = await election.primary.take_turn(body.identity(), body.number, body.wait)
    return schema.Outcome(done=granted)


@routes.add("POST", "/v1/end-turn", schema.TurnRequest, schema.Outcome)
async def end_turn(election: Election, body: schema.TurnRequest) -> schema.Outcome:
    """Give up a turn, or the wait for it."""
    election.primary.end_turn(body.identity(), body.number)
    return schema.Outcome(done=True)


@routes.add("GET", "/v1/groups", None, list[schema.GroupListing])
async def groups(election: Election) -> list[schema.GroupListing]:
    """List the groups that have members."""
    return [
        schema.GroupListing(
            name=name,
            address=group.address,
            port=GROUP_PORT,
            version=group.version,
            members=[group.leases[member_id].member for member_id in sorted(group.leases)],
        )
        for name, group in sorted(election.primary.registry.groups.items())
        if group.leases
    ]


@routes.add("GET", "/v1/fabric", None, schema.FabricAnswer)
async def fabric(election: Election) -> schema.FabricAnswer:
    """Show the failed relays, and the hosts that send by unicast because of them."""
    status = election.primary.registry.fabric
    return schema.FabricAnswer(
        driver=election.driver_name,
        failed_relays=sorted(status.failed_relays),
        unicast_hosts=sorted(status.unicast_hosts),
        problems=list(status.problems),
    )


@routes.add("PUT", "/v1/fabric/failed-relays/{tor}", schema.RelayRequest, schema.FabricAnswer)
async def fail_relay(election: Election, relay: schema.RelayRequest) -> schema.FabricAnswer:
    """Route around a relay."""
    await election.primary.set_relay(relay.tor, failed=True)
    return await fabric(election)


@routes.add("DELETE", "/v1/fabric/failed-relays/{tor}", schema.RelayRequest, schema.FabricAnswer)
async def restore_relay(election: Election, relay: schema.RelayRequest) -> schema.FabricAnswer:
    """Route through a relay again."""
    await election.primary.set_relay(relay.tor, failed=False)
    return await fabric(election)


@routes.add("GET", "/health", None, schema.Health)
async def health(election: Election) -> Response:
    """Say whether the controller can do its work, and in which role. Needs no token."""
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
    return json_response(answer.model_dump_json(exclude_none=True), fault.status if fault else 200)


@routes.add("GET", "/metrics", None, None)
async def metrics(election: Election) -> Response:
    """Give the metrics in Prometheus's text format."""
    election.update_gauges()
    text = generate_latest(election.metrics.registry)
    return Response(200, text, {"Content-Type": CONTENT_TYPE_LATEST})


@routes.add("GET", "/openapi.json", None, None)
async def description(election: Election) -> object:
    return openapi.describe([route for route in routes.all if route.handler is not description])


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
    return json_response(_with_field(fields, "roster", _roster_json(admission.roster)))
