"""Primary and backup controllers on a real etcd."""

import base64
import os
import signal

import pytest

import shufflecast
from shufflecast.controller import Controller
from shufflecast.controller.stores.etcd import EtcdStore
from shufflecast.controller.stores.etcd_gateway import EtcdGateway
from shufflecast.errors import ControllerError
from shufflecast_bench.controller import local_etcd
from tests.conftest import require
from tests.controller.rig import ScriptedDriver, eventually, http, join_body

require("etcd")


@pytest.fixture(scope="module")
def etcd():
    with local_etcd() as url_and_pid:
        yield url_and_pid


@pytest.fixture
def shared(etcd, request):
    return {"etcd": etcd[0], "etcd_prefix": f"/{request.node.name}/"}


@pytest.fixture
def open_store(shared, cleanup):
    def open_store(suffix=""):
        prefix = shared["etcd_prefix"].rstrip("/") + suffix
        store = EtcdStore(EtcdGateway(shared["etcd"]), prefix, "http://127.0.0.1:1")
        cleanup.callback(store.close)
        return store

    return open_store


def test_transfers_go_on_and_joins_resume_when_the_primary_is_killed(
    spawn, start, connect, cleanup, shared
):
    def join(**options):
        group = shufflecast.join("weights", controller=[backup.url, primary.url], **options)
        return cleanup.enter_context(group)

    def kill_the_primary(done, total):
        if 0 < done < total:
            primary.kill()

    primary, driver = spawn(**shared), ScriptedDriver()
    backup = start(**shared, driver=driver)
    assert connect(backup).health()["role"] == "backup"
    assert not driver.running
    sender, receiver = join(rate="100Mbit"), join()
    payload = os.urandom(8 << 20)
    sender.send(payload, timeout=60, progress=kill_the_primary)
    assert primary.wait(10) == -signal.SIGKILL
    assert receiver.recv(30).data == payload
    assert receiver.stats().received_multicast_bytes > len(payload) / 2

    newcomer = join()
    sender.wait_for(3, timeout=30)
    sender.send(b"after", timeout=30)
    assert [bytes(group.recv(30).data) for group in (receiver, newcomer)] == [b"after"] * 2
    assert connect(backup).health()["role"] == "primary"
    assert driver.listeners == {sender.address: {"127.0.0.1"}}


def test_a_paused_primary_wakes_as_a_backup_and_can_lead_again(spawn, start, connect, join, shared):
    primary = spawn(**shared)
    backup = start(**shared)
    client = connect(primary, backup)
    first = join(client)
    primary.send_signal(signal.SIGSTOP)
    assert join(client).place.member_id == 2
    primary.send_signal(signal.SIGCONT)
    assert http("POST", f"{primary.url}/v1/join", json=join_body()).status_code == 503
    backup.close()
    assert join(client).place.member_id == 3
    first.wait_for(3, 30)


def test_each_election_gives_the_driver_a_larger_generation(start, shared):
    driver = ScriptedDriver()
    for _ in range(2):
        start(**shared, driver=driver).close()
    first, second = driver.generations
    assert first < second


def test_etcd_refuses_the_writes_of_a_primary_that_thinks_it_still_leads(open_store, shared):
    old, new = open_store(), open_store()
    assert old.acquire() == {}
    assert new.acquire() is None
    old.write([("kept", "1")])
    key = base64.b64encode(f"{shared['etcd_prefix']}primary".encode()).decode()
    assert http("POST", f"{shared['etcd']}/v3/kv/deleterange", json={"key": key}).ok
    assert new.acquire() == {"kept": "1"}
    with pytest.raises(ControllerError, match="another controller has become the primary"):
        old.write([("kept", "2")])
    assert not old.held()
    assert new.acquire() == {"kept": "1"}


def test_a_write_may_exceed_one_transaction_and_prefixes_stay_apart(open_store):
    store, neighbour = open_store(), open_store("-2")
    assert store.acquire() == neighbour.acquire() == {}
    records = {f"member/group/{number}": str(number) for number in range(300)}
    store.write(list(records.items()))
    store.write([("member/group/7", None)])
    del records["member/group/7"]
    assert (store.acquire(), neighbour.acquire()) == (records, {})


def test_the_primary_stands_down_while_etcd_is_away(start, connect, join, shared, etcd):
    client = connect(start(**shared))
    first = join(client)
    os.kill(etcd[1], signal.SIGSTOP)
    try:
        eventually(lambda: client.health()["role"] == "backup")
    finally:
        os.kill(etcd[1], signal.SIGCONT)
    assert join(client).place.key == first.place.key
    first.wait_for(2, 30)


def test_a_dead_etcd_url_is_passed_over_or_named(start, connect, join, shared):
    with Controller() as gone:
        pass
    with pytest.raises(ControllerError, match=f"etcd at {gone.url}: Connection refused"):
        Controller(etcd=gone.url)
    controller = start(etcd=[gone.url, shared["etcd"]], etcd_prefix=shared["etcd_prefix"])
    assert join(connect(controller)).place.member_id == 1


def test_etcd_over_tls(connect, join, certificate):
    cert, key = certificate
    with local_etcd(f"--cert-file={cert}", f"--key-file={key}", tls_ca_file=cert) as (url, _):
        with pytest.raises(ControllerError, match="certificate verify failed"):
            Controller(etcd=url)
        with Controller(etcd=url, etcd_ca_file=cert, etcd_cert=cert, etcd_key=key) as controller:
            assert join(connect(controller)).place.member_id == 1
