"""The checker that judges the lab's histories tells good from bad."""

import pytest

from tests.paxos.linearizability import Operation, is_linearizable

PUT_A = Operation("k", "a", None, 0, 1)
UNANSWERED_B = Operation("k", "b", None, 2)


def get(found, start, end):
    return Operation("k", None, found, start, end)


@pytest.mark.parametrize(
    "history",
    [
        [PUT_A, get("a", 2, 3)],
        [PUT_A, get(None, 0.5, 3), get("a", 0.6, 3)],
        [PUT_A, UNANSWERED_B, get("a", 3, 4)],
        [PUT_A, UNANSWERED_B, get("a", 3, 4), get("b", 5, 6)],
        [PUT_A, Operation("other", None, None, 2, 3)],
    ],
)
def test_accepts(history):
    assert is_linearizable(history)


@pytest.mark.parametrize(
    "history",
    [
        pytest.param([PUT_A, get(None, 2, 3)], id="a lost write"),
        pytest.param([PUT_A, Operation("k", "b", "a", 2, 3), get("a", 4, 5)], id="a stale read"),
        pytest.param([PUT_A, Operation("k", "b", "b", 2, 3)], id="a write applied twice"),
        pytest.param([PUT_A, get("b", 1.2, 1.5), UNANSWERED_B], id="a read from the future"),
        pytest.param([PUT_A, UNANSWERED_B, get("b", 3, 4), get("a", 5, 6)], id="a write undone"),
    ],
)
def test_rejects(history):
    assert not is_linearizable(history)
