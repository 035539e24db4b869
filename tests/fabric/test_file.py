"""The fabric file, as operators type it."""

from pathlib import Path

import pytest

from shufflecast.errors import InvalidArgumentError
from shufflecast.fabric import (
    Fabric,
    Server,
    Switch,
    Topology,
    format_fabric,
    load_fabric,
    parse_fabric,
    starting_fabric,
)

SAMPLE = Path(__file__).with_name("fabric-v1.toml")
TEXT = SAMPLE.read_text()


def test_a_version_1_file_opens():
    servers = (Server("192.0.2.1", 0, 4), Server("192.0.2.2", 0, 5))
    switches = (Switch(0, 0xA1, 1, {0: 2, 1: 3}, servers), Switch(1, 0xB2, 49, {0: 49, 1: 50}))
    assert load_fabric(SAMPLE) == Fabric(Topology(2, 1), switches, ("192.0.2.254", 6653), False)


def test_a_file_that_release_0_1_0_wrote_opens():
    fabric = load_fabric(SAMPLE.with_name("fabric-v1-written.toml"))
    servers = (Server("10.0.0.1", 0, 4), Server("10.0.0.2", 0, 5))
    assert fabric.switches[0] == Switch(0, 1, 1, {4: 2, 6: 3}, servers)
    assert fabric == starting_fabric(Topology(2, 2), servers=2)


@pytest.mark.parametrize("shape", [(2, 2), (3, 3)])
def test_a_written_file_reads_back(shape):
    fabric = starting_fabric(Topology(*shape), servers=3)
    assert parse_fabric(format_fabric(fabric)) == fabric


def test_a_switch_can_wait_for_the_controller():
    fabric = parse_fabric(TEXT.replace("tor = 0", 'tor = 0\nconnect = "tor-0.example:6653"'))
    assert [switch.connect for switch in fabric.switches] == [("tor-0.example", 6653), None]
    assert parse_fabric(format_fabric(fabric)) == fabric


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_editors_encodings_make_no_difference(tmp_path, encoding, newline):
    path = tmp_path / "fabric.toml"
    path.write_text("# Salle des données\n" + TEXT, encoding=encoding, newline=newline)
    assert load_fabric(path) == load_fabric(SAMPLE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("version = 1", "", "'version' is missing"),
        ("version = 1", "version = 2\nnew = 1", "version 2 needs a newer Shufflecast"),
        ("p = 2", "p = two", "line 3"),
        ("p = 2", "p = 2.5", "p must be a whole number"),
        ("p = 2", "p = 3", "ToR 1: receive has no port for ToR 2"),
        ("k = 1", "k = 99", "more than 8192 ToRs"),
        ("k = 1", "k = 2", "ToR 1, receive entry 1: ToR 1 is fed by ToRs 4, 6, not by ToR 0"),
        ("tor = 0", 'tor = 0\nconnect = "a..b:1"', "ToR 0: connect must be HOST:PORT"),
        (":6653", "", "listen must be HOST:PORT"),
        ("= false", '= "no"', "normal_unicast must be true or false"),
        ("tor = 0", "tor = 1", "switches entry 2: tor 1 is already used by switches entry 1"),
        ("tor = 0", "tor = 2", "switches entry 2: tor must be a whole number from 0 to 1"),
        ("transmit = 1", "transmitt = 1", "unknown key 'transmitt'; did you mean 'transmit'?"),
        ("transmit = 1", "transmit = 0", "ToR 0: transmit must be a whole number from 1"),
        ("transmit = 1", "transmit = true", "ToR 0: transmit must be a whole number from 1"),
        ('"00000000000000a1"', '"0xB2"', "datapath 00000000000000b2 is already used by ToR 1"),
        ('"00000000000000a1"', "10", "ToR 0: datapath must be up to 16 hexadecimal digits in"),
        ("port = 3", "port = 2", "receive entry 2: port 2 is already used by the fibre from ToR 0"),
        ("from = 1, port = 3", "from = 0, port = 3", "ToR 0 is listed twice"),
        ("{ from = 0, port = 2 }", "2", "ToR 0: receive must be a list of entries such as"),
        ("port = 5", "port = 1", "ToR 0, servers entry 2: port 1 is already used by transmit"),
        ('192.0.2.2"', '192.0.2.1"', "address 192.0.2.1 is already used by a server of ToR 0"),
        ('192.0.2.2"', 'node7"', "servers entry 2: address must be an IPv4 address"),
        (TEXT[TEXT.rindex("[[switches]]") :], "", "no [[switches]] entry for ToR 0"),
    ],
    ids=lambda text: text[:20],
)
def test_an_error_names_the_place(old, new, message):
    with pytest.raises(InvalidArgumentError) as raised:
        parse_fabric(TEXT.replace(old, new), "racks.toml")
    assert str(raised.value).startswith("racks.toml")
    assert message in str(raised.value)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InvalidArgumentError, match=r"absent\.toml: No such file"):
        load_fabric(tmp_path / "absent.toml")
