"""The controller's Prometheus metrics. No label holds a user's text."""

from __future__ import annotations

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram


class Metrics:
    """One controller's metrics, kept apart from those of the process that embeds it."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self.primary = self._gauge("primary", "1 on the primary controller, 0 on a backup")
        self.groups = self._gauge("groups", "Groups that have members")
        self.members = self._gauge("members", "Members that hold a lease")
        self.turns = self._gauge("turns", "Senders that hold a turn or wait for one")
        self.failed_relays = self._gauge("failed_relays", "Relays that are out of service")
        self.joins = self._counter("joins", "Joins answered")
        self.leaves = self._counter("leaves", "Members that left")
        self.expiries = self._counter("expiries", "Leases that ran out")
        self.reinstatements = self._counter("reinstatements", "Returns after a lease ran out")
        self.responses = self._counter("responses", "HTTP responses", "status")
        self.join_seconds = Histogram(
            "shufflecast_join_seconds",
            "Time to store a join and program the switches for it",
            buckets=(0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1, 3),
            registry=self.registry,
        )

    def _gauge(self, name: str, meaning: str) -> Gauge:
        return Gauge(f"shufflecast_{name}", meaning, registry=self.registry)

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        return Counter(f"shufflecast_{name}", meaning, labels, registry=self.registry)
