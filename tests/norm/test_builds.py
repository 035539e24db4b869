"""Building on what the machine has: no libnorm, or only the shared one."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.conftest import require

ROOT = Path(__file__).parents[2]

TRANSFER = """
import os, shufflecast, shufflecast_norm
assert not shufflecast_norm.batching_support().linked
data = os.urandom(3_000_000)
with shufflecast.Controller() as controller:
    with shufflecast.join("g", controller=controller.url) as a:
        with shufflecast.join("g", controller=controller.url) as b:
            a.wait_for(2, timeout=30)
            a.send(data, timeout=60)
            assert b.recv(5).data == data
            print(a.stats().batching, b.stats().received_multicast_bytes)
"""


def test_a_missing_libnorm_names_the_package(tmp_path):
    compiler = tmp_path / "cc"
    compiler.write_text('#!/bin/sh\ncase "$*" in *norm*.a*|*-lnorm*) exit 1;; esac\nexec cc "$@"\n')
    compiler.chmod(0o755)
    result = subprocess.run(
        [sys.executable, "bindings/build_norm.py"],
        cwd=ROOT,
        env={**os.environ, "CC": str(compiler)},
        capture_output=True,
        text=True,
    )
    assert result.returncode == 1
    assert "apt-get install libnorm-dev" in result.stderr
    assert "Traceback" not in result.stderr


def test_the_shared_library_works_packet_by_packet(tmp_path):
    require("cc", modules=["setuptools"])
    copy = tmp_path / "bindings"
    shutil.copytree(ROOT / "bindings", copy, ignore=shutil.ignore_patterns("*.so"))
    for name in ("setup.py", "pyproject.toml", "README.md"):
        shutil.copy(ROOT / name, tmp_path)
    subprocess.run(
        [sys.executable, "setup.py", "-q", "build_ext", "--inplace"],
        cwd=tmp_path,
        env={**os.environ, "SHUFFLECAST_NORM_LINK": "shared"},
        check=True,
    )
    output = subprocess.check_output(
        [sys.executable, "-c", TRANSFER], env={**os.environ, "PYTHONPATH": str(copy)}, timeout=120
    )
    assert output.split() == [b"False", b"3000000"]
