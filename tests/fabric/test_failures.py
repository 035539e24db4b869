"""The computed failure results, against the paper's."""

import json
import subprocess
import sys

import pytest

from shufflecast.fabric import Topology
from shufflecast_bench.fabric import plot
from shufflecast_bench.fabric.failures import analyse
from tests.conftest import require


@pytest.mark.parametrize(("p", "unaffected", "loss"), [(4, 0.75, 0.25), (6, 0.83, 0.167)])
def test_the_papers_three_results(p, unaffected, loss):
    result = analyse(Topology(p, 3), samples=3)
    assert round(result["unaffected_share"], 2) == unaffected
    assert result["all_reached_after_recovery"]
    assert 0.90 <= round(result["same_hops_share"], 2) <= 0.95
    assert result["most_extra_hops"] == 3
    assert result["throughput_loss_by_active_share"]["1"] == pytest.approx(loss, abs=0.002)


def test_the_command_prints_and_plots_them(tmp_path):
    require(modules=["matplotlib"])
    from matplotlib.figure import Figure

    saved = tmp_path / "fabric.json"
    command = ["shufflecast_bench", "fabric", "--computed-only", "--quick", "--json", saved]
    table = subprocess.check_output([sys.executable, "-m", *command], text=True, timeout=120)
    assert "75.0 (75)" in table
    axes = Figure().subplots()
    plot(json.loads(saved.read_text()), axes)
    assert [line.get_label() for line in axes.lines] == ["p=4"]
