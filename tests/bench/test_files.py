"""``shufflecast-bench files``."""

from shufflecast_bench import results
from shufflecast_bench.report import _draw
from tests.bench.commands import measured
from tests.conftest import require, require_lab


def test_a_quick_run_counts_the_bytes_of_both_tools(tmp_path):
    require_lab()
    require("rsync")
    result, output = measured(tmp_path, "files", "--quick", "--receivers=2")
    wire = {
        (scenario, name): figures["wire_percent"]["median"]
        for scenario, each in result["scenarios"].items()
        for name, figures in each["contenders"].items()
    }
    assert 1 < wire["changed", "sdk"] < 5
    assert 1 < wire["changed", "rsync"] < 10
    assert 100 < wire["small", "sdk"] < 200 < wire["small", "rsync"]
    assert "200 x 3000 B" in output
    _draw(results.load(tmp_path / "result.json"), tmp_path / "plot.png")
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
