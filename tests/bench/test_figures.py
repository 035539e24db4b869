"""What all the benchmarks' figures share."""

from shufflecast_bench import figures


def test_contenders_take_turns_at_going_first():
    assert "".join(figures.interleave("abc", 4)) == "abcbcacababc"
