"""The concurrent benchmark's arithmetic, and one small real run of each experiment."""

import pytest
from matplotlib.figure import Figure

from shufflecast_bench import concurrent
from shufflecast_bench.concurrent import shares
from tests.bench.commands import measured
from tests.conftest import require_lab


@pytest.mark.parametrize(
    ("rates", "index"), [([5, 5, 5], 1), ([8, 0, 0, 0], 0.25), ([1, 3], 0.8), ([0, 0], 0)]
)
def test_jain_index(rates, index):
    assert shares.jain(rates) == pytest.approx(index)


def test_a_flow_goes_at_the_pace_of_its_slowest_receiver():
    fast, slow = [(0, 0), (2, 4_000_000)], [(0, 0), (1, 0), (3, 2_000_000)]
    assert shares.mbit_s([fast], 0.5, 1.5) == pytest.approx(16)
    assert shares.mbit_s([fast, slow], 0, 2) == pytest.approx(4)
    assert shares.mbit_s([fast], -2, -1) == shares.mbit_s([fast], 2, 9) == 0


def test_flows_share_the_links_and_keep_to_their_times(tmp_path):
    require_lab()
    arguments = ("--quick", "--receivers", 1, "--rate", "40Mbit", "--size", "256KiB")
    result, output = measured(tmp_path, "concurrent", *arguments)
    (two,) = result["groups"]
    assert two["groups"] == 2
    # Links of their own would add up to 2.
    assert 0 < two["share_of_link"]["median"] < 1.5
    for row in result["tcp"].values():
        assert 0 < row["tcp"]["median"] + row["group"]["median"] < 1.5
    staggered = result["staggered"]
    assert [len(phase["mbit_s"]) for phase in staggered["phases"]] == [1, 2, 3, 4, 3, 2, 1]
    for start, rates in enumerate(staggered["mbit_s"]):
        assert not any(rates[: 2 * start])
        assert any(rates)
    assert "Jain index" in output
    for experiment in ("groups", "tcp", "staggered"):
        axes = Figure().subplots()
        concurrent.plot({key: result[key] for key in ("setting", experiment)}, axes)
        assert axes.has_data()
