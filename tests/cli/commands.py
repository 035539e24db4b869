"""Runs the `shufflecast` command as a user would."""

import os
import subprocess
import sys
import time

SHUFFLECAST = [sys.executable, "-m", "shufflecast"]


class Command:
    """A running command. `finish` waits for it, and fills `status`, `out` and `err`."""

    def __init__(self, *words, prefix=(), environment=None, **options):
        self.process = subprocess.Popen(
            [*prefix, *SHUFFLECAST, *map(str, words)],
            env=os.environ | (environment or {}),
            stdout=options.pop("stdout", subprocess.PIPE),
            stderr=subprocess.PIPE,
            text=True,
            **options,
        )

    def finish(self, expected_status=0):
        self.out, self.err = self.process.communicate(timeout=90)
        self.status = self.process.returncode
        assert "Traceback" not in self.err, self.err
        assert expected_status in (self.status, None), f"{self.out}{self.err}"
        return self

    def close(self):
        if self.process.returncode is None:
            self.process.kill()
            self.process.communicate()


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "what the test waited for did not happen"
        time.sleep(0.01)
