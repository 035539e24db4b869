"""The paper's three results for a single failed relay, computed from the routing itself.

Shifting columns and renaming digits maps any ToR onto any other, so one failure stands for all.
"""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from shufflecast.fabric import Routing, Topology
from shufflecast.fabric.routing import spread

FAILED = 0
ACTIVE_SHARES = (0.01, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 1.0)


def analyse(topology: Topology, samples: int) -> dict[str, Any]:
    """Reach before recovery, and hops and throughput after it."""
    healthy, recovered = Routing(topology), Routing(topology, [FAILED])
    everyone = range(topology.tors)
    working = [source for source in everyone if source != FAILED]
    lost = Counter(
        topology.tors - len(spread(topology, source, healthy.relays(source) - {FAILED}))
        for source in everyone
    )
    hops = [recovered.hops(source) for source in working]
    usual = healthy.max_hops()
    extra_hops = Counter(max(reached.values()) - usual for reached in hops)
    losses = _throughput_losses(healthy, recovered, working, samples)
    return {
        "p": topology.p,
        "k": topology.k,
        "tors": topology.tors,
        "sources_by_tors_lost": {str(n): lost[n] for n in sorted(lost)},
        "unaffected_share": lost[0] / topology.tors,
        "all_reached_after_recovery": all(len(reached) == topology.tors for reached in hops),
        "sources_by_extra_hops": {str(n): extra_hops[n] for n in sorted(extra_hops)},
        "same_hops_share": extra_hops[0] / len(working),
        "most_extra_hops": max(extra_hops),
        "throughput_loss_by_active_share": losses,
        "worst_throughput_loss": max(losses.values()),
    }


def _throughput_losses(
    healthy: Routing, recovered: Routing, sources: list[int], samples: int
) -> dict[str, float]:
    """For each share of sources sending at once, the mean part of its rate that one loses."""
    before, after = _usage(healthy, sources), _usage(recovered, sources)
    generator = np.random.default_rng(0)
    losses = {}
    for share in ACTIVE_SHARES:
        count = max(1, round(share * len(sources)))
        picks = (generator.choice(len(sources), count, replace=False) for _ in range(samples))
        kept = [np.mean(_rates(after[active]) / _rates(before[active])) for active in picks]
        losses[f"{share:g}"] = 1 - float(np.mean(kept))
    return losses


def _usage(routing: Routing, sources: list[int]) -> NDArray[np.intp]:
    """One row of relays for each source."""
    return np.array([sorted(routing.relays(source)) for source in sources])


def _rates(usage: NDArray[np.intp]) -> NDArray[np.float64]:
    """Each source's share of line rate: an equal part of its busiest relay."""
    busiest: NDArray[np.intp] = np.bincount(usage.ravel())[usage].max(axis=1)
    return 1.0 / busiest
