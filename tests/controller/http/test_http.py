"""The HTTP interface: its guards, its endpoints for operators, and its OpenAPI description."""

import json
import logging
import socket

import jsonschema
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis_jsonschema import from_schema

from shufflecast.controller import Controller
from shufflecast.membership.sessions import DirectSession
from tests.controller.rig import ScriptedDriver, eventually, http, join_body

TOKEN = {"Authorization": "Bearer hunter2"}


def operations(description):
    paths = description["paths"].items()
    return [(method, path) for path, methods in paths for method in methods]


def test_everything_but_health_needs_the_token(start):
    url = start(token="hunter2").url
    description = http("GET", f"{url}/openapi.json", headers=TOKEN).json()
    for method, path in [*operations(description), ("get", "/openapi.json")]:
        for headers in ({}, {"Authorization": "Bearer hunter"}, {"Authorization": "hunter2"}):
            status = http(method, url + path, headers=headers).status_code
            assert status == (200 if path == "/health" else 401)


def test_health_and_metrics(start, connect, join):
    controller = start()
    client = connect(controller)
    assert client.health() == {"status": "ok", "role": "primary", "driver": "igmp", "protocol": 1}
    for name in "aab":
        join(client, name)
    join(client, "c").leave()
    lines = set(http("GET", f"{controller.url}/metrics").text.splitlines())
    expected = {"primary": 1, "groups": 2, "members": 3, "joins_total": 4, "leaves_total": 1}
    assert {f"shufflecast_{name} {value}.0" for name, value in expected.items()} <= lines


def test_no_secret_reaches_a_log_a_listing_or_an_error(start, connect, join, caplog):
    caplog.set_level(logging.DEBUG)
    controller = start(token="hunter2")
    member = join(connect(controller, token="hunter2"))
    ticket = member._identity["ticket"]
    shown = [repr(member.place), repr(controller)]
    for path in ("/v1/groups", "/metrics", "/health"):
        shown.append(http("GET", controller.url + path, headers=TOKEN).text)
    invalid = http("POST", f"{controller.url}/v1/poll", headers=TOKEN, json={"ticket": ticket})
    assert invalid.status_code == 422
    member.leave()
    assert "joined group" in caplog.text
    for secret in ("hunter2", ticket, member.place.key.hex(), repr(member.place.key)):
        assert secret not in "".join([*shown, invalid.text, caplog.text])


def test_a_web_page_cannot_use_a_controller_on_loopback(start):
    controller = start()
    page = {"Origin": "http://localhost"}
    response = http("POST", f"{controller.url}/v1/join", json=join_body(), headers=page)
    assert response.status_code == 403


def test_the_largest_join_fits_and_a_larger_body_is_refused(start):
    url = f"{start().url}/v1/join"
    assert http("POST", url, json=join_body("x" * 128, label="😀" * 256)).status_code == 200
    for body in (b" " * 8193, iter([b" " * 5000] * 2)):
        response = http("POST", url, data=body)
        assert (response.status_code, "8192 bytes" in response.text) == (413, True)


@pytest.mark.parametrize(
    "body", [b"", b"{", b"\xff\xfe", b"[" * 8000, b"9" * 8000, b'{"wait":NaN}']
)
def test_a_body_that_is_not_a_request_is_refused(start, body):
    headers = {"Content-Type": "application/json"}
    response = http("POST", f"{start().url}/v1/poll", data=body, headers=headers)
    assert response.status_code in (400, 422)
    assert isinstance(response.json()["detail"], str)


@pytest.mark.parametrize(
    ("method", "path", "status", "detail"),
    [
        ("GET", "/v1/nothing", 404, "Not Found"),
        ("PUT", "/v1/fabric/failed-relays/", 404, "Not Found"),
        ("PUT", "/v1/fabric/failed-relays/1/2", 404, "Not Found"),
        ("GET", "/v1/join", 405, "Method Not Allowed"),
        ("PUT", "/v1/fabric/failed-relays/-1", 422, "path.tor: "),
    ],
)
def test_a_request_beside_the_routes_is_refused(start, method, path, status, detail):
    response = http(method, start().url + path)
    assert response.status_code == status
    assert response.json()["detail"].startswith(detail)


def dial(cleanup, controller, request=b""):
    connection = socket.create_connection(("127.0.0.1", controller.port), timeout=20)
    cleanup.enter_context(connection).sendall(request)
    return connection


def dropped(connection):
    try:
        return connection.recv(1) == b""
    except ConnectionResetError:
        return True


HALF_A_REQUEST = b"POST /v1/join HTTP/1.1\r\nHost: x\r\nContent-Length: 9\r\n\r\n{"


@pytest.mark.parametrize("sent", [b"", b"GET /hea", HALF_A_REQUEST])
def test_a_connection_that_finishes_no_request_is_dropped(start, cleanup, monkeypatch, sent):
    monkeypatch.setattr("shufflecast.controller.http.server.HEAD_SECONDS", 0.1)
    monkeypatch.setattr("shufflecast.controller.http.server.REQUEST_SECONDS", 0.1)
    assert dropped(dial(cleanup, start(), sent))


def test_a_head_that_never_ends_is_dropped(start, cleanup, monkeypatch):
    monkeypatch.setattr("shufflecast.controller.http.server.HEAD_SECONDS", 60)
    assert dropped(dial(cleanup, start(), b"GET /health HTTP/1.1\r\nX: " + b"x" * 65536))


def test_connections_beyond_the_limit_are_dropped(start, cleanup, monkeypatch):
    monkeypatch.setattr("shufflecast.controller.http.server.MAX_CONNECTIONS", 2)
    monkeypatch.setattr("shufflecast.controller.http.server.HEAD_SECONDS", 60)
    controller = start()
    first, _, third = (dial(cleanup, controller) for _ in range(3))
    assert dropped(third)
    first.sendall(b"GET /health HTTP/1.1\r\nHost: x\r\n\r\n")
    assert first.recv(12) == b"HTTP/1.1 200"


def test_open_requests_beyond_the_limit_are_refused(start, cleanup, monkeypatch):
    monkeypatch.setattr("shufflecast.controller.http.guard.MAX_OPEN_REQUESTS", 1)
    controller = start()
    hog = dial(cleanup, controller, HALF_A_REQUEST)
    eventually(lambda: http("GET", f"{controller.url}/health").status_code == 429)
    hog.close()
    eventually(lambda: http("GET", f"{controller.url}/health").status_code == 200)


def test_garbage_does_not_fill_the_log(start, cleanup, caplog):
    controller = start()
    for _ in range(20):
        assert dial(cleanup, controller, b"\x00garbage\r\n\r\n").recv(12) == b"HTTP/1.1 400"
    assert len(caplog.records) <= 1


any_json = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(st.characters(), max_size=9),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.text(), inner, max_size=2),
    max_leaves=3,
)


def test_fuzzed_requests_get_only_the_answers_that_the_description_promises():
    with Controller(driver=ScriptedDriver(), lease=0.3) as controller, DirectSession(None) as web:
        description = web.get(f"{controller.url}/openapi.json").json()
        for method, path in operations(description):
            statuses = fuzz(web, controller.url, description, method, path)
            assert 200 in statuses, f"no request to {path} got as far as its handler"


def matching(schema, description):
    """Values of a schema. Objects are built field by field, which is much quicker."""
    if "items" in schema:
        return st.lists(matching(schema["items"], description), max_size=2)
    if "$ref" not in schema:
        return from_schema(schema)
    model = description["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    fields = {name: matching(field, description) for name, field in model["properties"].items()}
    required = {name: fields.pop(name) for name in model["required"]}
    return st.fixed_dictionaries(required, optional=fields)


def fuzz(web, url, description, method, path):
    """Send requests that match the description, and the same with one field spoilt."""

    def schema_of(message):
        schema = message["content"]["application/json"]["schema"]
        return {**schema, "components": description["components"]}

    operation = description["paths"][path][method]
    has_body = "requestBody" in operation
    bodies = st.none()
    if has_body:
        bodies = matching(
            operation["requestBody"]["content"]["application/json"]["schema"], description
        )
    statuses = set()

    @settings(
        max_examples=30 if has_body or "{" in path else 1, suppress_health_check=list(HealthCheck)
    )
    @given(bodies, st.integers(0, 5) | st.integers() | st.sampled_from(["x", "%00"]), st.data())
    def send(body, tor, data):
        if has_body and "ticket" in body and not data.draw(st.booleans(), "a stranger's"):
            place = web.post(f"{url}/v1/join", json=join_body(address="10.0.0.1")).json()
            body |= {"group": "group", "member_id": place["member_id"], "ticket": place["ticket"]}
            body["wait"] = min(body.get("wait", 0), 0.01)
        if has_body and data.draw(st.booleans(), "spoilt"):
            target = data.draw(st.sampled_from([body, body.get("contact") or body]))
            if isinstance(target, dict):
                target[data.draw(st.sampled_from(sorted(set(target) - {"wait"})))] = data.draw(
                    any_json
                )
        response = web.request(
            method,
            url + path.format(tor=tor),
            data=json.dumps(body) if has_body else None,
            headers={"Content-Type": "application/json"},
            timeout=30,
        )
        statuses.add(response.status_code)
        assert response.status_code < 500
        promised = operation["responses"][str(response.status_code)]
        if "content" in promised:
            jsonschema.Draft202012Validator(schema_of(promised)).validate(response.json())

    send()
    return statuses
