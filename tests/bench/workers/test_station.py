"""A worker checks what it receives."""

import pytest

from shufflecast_bench.workers import calls


def test_a_stream_of_wrong_bytes_is_noticed(make_lab):
    sender, receiver = make_lab(2).hosts
    with calls.Worker.on(sender, 60) as first, calls.Worker.on(receiver, 60) as second:
        calls.call_all([first, second], "describe", interface=None)
        calls.allocate([first, second], 1000, 30)
        assert len(set(calls.call_all([first, second], "digest", size=1000))) == 2
        calls.connect("tcp", first, [second])
        first.call("scrub")
        first.start("send", size=1000)
        with pytest.raises(calls.WorkerError, match="wrong bytes"):
            second.call("stream_in")
