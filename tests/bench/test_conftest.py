"""The guards that every test relies on."""

import os
import sys

import pytest

from tests.conftest import require


def test_the_suite_refuses_a_namespace_with_a_way_out(make_lab):
    (host,) = make_lab(1).hosts
    done = host.run([sys.executable, "-m", "pytest", "--collect-only", __file__], check=False)
    assert done.returncode == pytest.ExitCode.USAGE_ERROR
    assert "could leave by eth0" in done.stderr


@pytest.mark.parametrize(("ci", "outcome"), [("true", pytest.fail), ("", pytest.skip)])
def test_a_missing_component_fails_only_in_ci(monkeypatch, ci, outcome):
    monkeypatch.setitem(os.environ, "CI", ci)
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception)) as raised:
        require("no-such-program")
    assert raised.type is outcome.Exception
