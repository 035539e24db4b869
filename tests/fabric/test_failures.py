"""The computed failure results, against the paper's."""

import pytest

from shufflecast.fabric import Topology
from shufflecast_bench.fabric.failures import analyse


@pytest.mark.parametrize(("p", "unaffected", "loss"), [(4, 0.75, 0.25), (6, 0.83, 0.167)])
def test_the_papers_three_results(p, unaffected, loss):
    result = analyse(Topology(p, 3), samples=3)
    assert round(result["unaffected_share"], 2) == unaffected
    assert result["all_reached_after_recovery"]
    assert 0.90 <= round(result["same_hops_share"], 2) <= 0.95
    assert result["most_extra_hops"] == 3
    assert result["worst_throughput_loss"] == pytest.approx(loss, abs=0.002)
