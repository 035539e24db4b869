"""What a link is like, and the ``tc`` commands that make it so."""

from dataclasses import dataclass

from shufflecast_bench.errors import LabError

_QUEUE_SECONDS = 0.020
_BURST = 256 * 1024
# An unshaped link keeps its token bucket, at a rate no machine reaches, because the bucket counts
# a header for every packet of a batch and the interface counts one for the whole batch.
_UNSHAPED_RATE = 800 * 10**9
_UNSHAPED_BYTES = 64 * 2**20
# A thousand full packets, as Linux queues for a real interface.
_HOST_QUEUE = 1000 * 1514


@dataclass(frozen=True)
class Link:
    """A full-duplex link. ``rate`` is in bits a second, and None leaves it unshaped.

    ``queue`` is the bytes that a switch port holds, 20 ms of traffic and a burst by default.
    ``burst`` is the bytes that may pass at once after a pause: 256 KiB, or the queue if smaller.
    """

    rate: int | None = None
    queue: int | None = None
    burst: int | None = None
    mtu: int = 1500

    def __post_init__(self) -> None:
        if not 68 <= self.mtu <= 65535:
            raise LabError(f"an MTU of {self.mtu} is outside 68 to 65535")
        for name, amount in (("queue", self.queue), ("burst", self.burst)):
            if amount is not None and self.rate is None:
                raise LabError(f"an unshaped link has no {name}: give a link rate too")
            if amount is not None and not 2 * self.mtu <= amount <= 2**30:
                raise LabError(f"a {name} of {amount} bytes is outside two packets to 1 GiB")

    def shaping(self, device: str, *, on_host: bool = False) -> str:
        """The ``tc`` command for one end. A shallow queue is a switch's trait, never a host's."""
        if self.rate is None:
            rate, burst, limit = _UNSHAPED_RATE, _UNSHAPED_BYTES, _UNSHAPED_BYTES
        else:
            rate = self.rate
            burst = self.burst or min(_BURST, self.queue or _BURST)
            deep = round(rate / 8 * _QUEUE_SECONDS) + burst
            limit = max(deep, _HOST_QUEUE) if on_host else self.queue or deep
        return (
            f"qdisc replace dev {device} root handle 1: tbf rate {rate} burst {burst} limit {limit}"
        )
