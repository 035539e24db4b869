"""From trials to figures."""

from shufflecast_bench.broadcast import summary


def test_ratios_are_taken_within_rounds_and_failed_rounds_are_counted():
    rates = {"sdk": [100, 400, 900], "udp": [200, None, 1000], "udpcast": [None] * 3}
    trials = {name: [rate and {"mbit_s": rate} for rate in rates[name]] for name in rates}
    entries = summary.condense(1, trials)["contenders"]
    assert entries["udp"]["sdk_over_this"]["samples"] == [0.5, 0.9]
    assert entries["udp"]["failed_rounds"] == 1
    assert entries["udpcast"] == {"failed_rounds": 3}
