"""`demo`, `controller` and `groups`, and what every command does with bad input."""

import dataclasses
import json
import os
import random
import re
import signal
import socket
import subprocess
import sys

import blake3
import pytest

import shufflecast
from shufflecast import cli
from shufflecast.cli import flags
from shufflecast.cli.terminal import printable, size_text
from shufflecast.settings import Settings
from tests.cli.commands import wait_until


@pytest.fixture
def closed_port():
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield holder.getsockname()[1]


def test_demo_multicasts_a_file_whatever_the_variables_say(start, tmp_path, closed_port):
    content = random.Random(3).randbytes(5_000_000)
    (tmp_path / "my file").write_bytes(content)
    (scratch := tmp_path / "scratch").mkdir()
    environment = {
        "SHUFFLECAST_CONTROLLER": f"http://127.0.0.1:{closed_port}",
        "SHUFFLECAST_INTERFACE": "absent0",
        "SHUFFLECAST_RATE": "nonsense",
        "http_proxy": f"http://127.0.0.1:{closed_port}",
        "TMPDIR": str(scratch),
    }
    demo = start("demo", "my file", environment=environment, cwd=tmp_path).finish()
    assert demo.out.count(blake3.blake3(content).hexdigest()) == 4
    assert re.search(r"to 3 receivers in [\d.]+ s: [\d,.]+ Mbit/s", demo.out)
    multicast = int(re.search(r"([\d,]+) bytes by multicast", demo.out)[1].replace(",", ""))
    assert len(content) <= multicast < 2 * len(content)
    assert re.search(r"^member \d multicasts to members \d, \d, \d$", demo.out, re.MULTILINE)
    assert os.listdir(scratch) == []


def test_demo_cleans_up_when_it_is_stopped(start, tmp_path):
    environment = {"TMPDIR": str(tmp_path)}
    demo = start("demo", "--size", "50MB", "--receivers", 2, environment=environment)
    wait_until(lambda: len(list(tmp_path.glob("*/receiver-*"))) == 2)
    demo.process.terminate()
    # This returns only when the receivers, which share the demo's stderr, have ended too.
    demo.finish(143)
    assert os.listdir(tmp_path) == []


def test_controller_keeps_its_groups_across_sigterm(start, tmp_path, capsys):
    def serve(listen):
        words = ["controller", "--listen", listen, "--state", tmp_path / "state"]
        command = start(*words, environment={"SHUFFLECAST_TOKEN": "secret"})
        return command, command.process.stdout.readline().split()[-1]

    first, url = serve("127.0.0.1:0")
    groups = ["groups", "--controller", url, "--token"]
    assert cli.main([*groups, "secret"]) == 0
    assert capsys.readouterr().out == "no groups\n"
    assert cli.main([*groups, "wrong"]) == 1
    assert "token" in capsys.readouterr().err

    with shufflecast.join("weights", controller=url, token="secret", label="a\x1b[2Jb") as group:
        first.process.terminate()
        first.finish(0)
        second, _ = serve(url.removeprefix("http://"))
        assert cli.main([*groups, "secret"]) == 0
        row = capsys.readouterr().out.splitlines()[1].split()
        assert (row[0], row[2], row[-1]) == ("weights", str(group.member_id), r"a\x1b[2Jb")
        assert cli.main([*groups, "secret", "--json"]) == 0
        assert json.loads(capsys.readouterr().out)[0]["address"] == group.address
    second.process.send_signal(signal.SIGINT)
    second.finish(0)


@pytest.mark.parametrize(
    ("words", "status", "cause"),
    [
        ("send g absent --receivers 1", 1, "absent: No such file"),
        ("send g / --receivers 1", 2, "root folder"),
        ("send a/b file --receivers 1", 2, "group name"),
        ("send g file --receivers 1 --interface absent0", 2, "absent0"),
        ("send g file --receivers 1 --rate fast", 2, "fast"),
        ("send g file --receivers 2 --timeout 2", 1, "only 0 of 2 receivers"),
        ("send g file --receivers 1 --controller CLOSED", 1, "CLOSED"),
        ("recv g out --controller CLOSED", 1, "CLOSED"),
        ("recv g file", 1, "file: Not a directory"),
        ("recv a/b out", 2, "group name"),
        ("groups --controller CLOSED", 1, "CLOSED"),
        ("controller --listen 0.0.0.0:0", 2, "token"),
        ("controller --listen non:sense", 2, "non:sense"),
        ("controller --listen 127.0.0.1:0 --state file", 1, "file"),
        ("controller --listen 127.0.0.1:0 --fabric absent", 2, "absent"),
        ("demo absent", 1, "absent: No such file"),
        ("demo .", 2, "is a folder"),
        ("demo --receivers 99", 2, "at most 32"),
        ("demo --size lots", 2, "lots"),
        ("doctor --group g", 2, "--members"),
    ],
)
@pytest.mark.usefixtures("controller")
def test_bad_input_gives_one_line_with_the_cause(
    words, status, cause, tmp_path, monkeypatch, capsys, closed_port
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", os.environ.copy())
    (tmp_path / "file").write_text("no database " * 100)
    url = f"http://127.0.0.1:{closed_port}"
    assert cli.main(words.replace("CLOSED", url).split()) == status
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith(f"shufflecast {words.split()[0]}: ")
    assert cause.replace("CLOSED", url) in line


@pytest.mark.parametrize(
    "words", ["", "sned", "send g f", "send g f --receivers 0", "recv g d --timeout nan"]
)
def test_bad_usage_is_refused(words, capsys):
    with pytest.raises(SystemExit, match="2"):
        cli.main(words.split())
    assert "error:" in capsys.readouterr().err


@pytest.mark.parametrize("command", cli.COMMANDS)
def test_every_command_has_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        cli.main([command, "--help"])
    assert f"usage: shufflecast {command}" in capsys.readouterr().out


def test_every_setting_is_a_flag():
    assert set(flags.SETTINGS) == {field.name for field in dataclasses.fields(Settings)}


def test_send_loads_no_web_server():
    code = "import sys, shufflecast.cli.send, shufflecast.cli.recv; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=60).split()
    assert not {"pydantic", "uvicorn"} & set(modules)


def test_text_from_other_hosts_cannot_drive_the_terminal():
    assert printable("é 漢\x1b\n\x9b\u202e\udcff") == r"é 漢\x1b\n\x9b\u202e\xff"


def test_sizes_are_in_decimal_units():
    sizes = [0, 999, 1000, 999_999, 5 << 30, 2 * 10**12]
    assert list(map(size_text, sizes)) == ["0 B", "999 B", "1.0 kB", "1.0 MB", "5.4 GB", "2.0 TB"]
