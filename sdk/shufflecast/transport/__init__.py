"""Reliable delivery of messages to a group.

A member sends one message at a time, cut into authenticated chunks that NORM multicasts and
repairs. Receivers answer by unicast with credits, which carry how much they have, how much they
will take and what their packet meter shows. docs/protocol.md gives the whole picture.

Decisions live in pure code that takes the time as an argument: `transfer` (what to send to whom),
`pacing` (how fast) and `inbox` (what to keep and hand over). `multicast` and `unicast` own the
sockets, `outbox` and `engine` join the two halves, and the engine's thread alone touches them all.
"""
