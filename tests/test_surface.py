"""Every name, keyword, flag and route that has been released still exists."""

import subprocess
import sys
from pathlib import Path

from tests.controller.rig import run_python

CHECK = """
from tests.surface import lacking, listed, present
print(*lacking(listed(), present()), sep="\\n", end="")
"""


def test_nothing_on_the_list_has_gone():
    # In a process of its own, because the commands install signal handlers.
    project = Path(__file__).parents[1]
    assert subprocess.check_output([sys.executable, "-c", CHECK], cwd=project, text=True) == ""


def test_the_service_is_found_from_the_package_alone():
    script = "import shufflecast; print(shufflecast.controller.driver.SwitchDriver.name)"
    assert run_python(script).stdout == "none\n"
