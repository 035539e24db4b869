"""Runs ``shufflecast-bench`` as a user does."""

import json
import subprocess
import sys

COMMAND = [sys.executable, "-m", "shufflecast_bench"]


def bench(*arguments, prefix=(), status=0):
    done = subprocess.run(
        [*prefix, *COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=240
    )
    assert "Traceback" not in done.stderr
    assert done.returncode == status, done.stderr
    return done


def measured(folder, *arguments):
    """The saved result of a run, and what it printed."""
    path = folder / "result.json"
    output = bench(*arguments, "--json", path).stdout
    return json.loads(path.read_text()), output
