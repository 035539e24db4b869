"""What `recv` returns."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, slots=True)
class Message:
    """One whole, authenticated message from the member `sender`.

    `missed` counts that sender's messages just before this one that never became whole here.
    The sender got a `DeliveryError` for each, or cancelled it.
    """

    data: memoryview
    sender: int
    missed: int = 0
