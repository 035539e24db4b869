"""Reliable delivery of messages to a group. docs/protocol.md gives the whole picture.

A member sends one parcel at a time, cut into chunks that are sealed once. A short one goes out in a
burst, from the caller's thread. A long one follows a plan: NORM multicasts it where multicast goes,
and members pass it on over streams where it does not. Receivers answer with credits, which carry
how much they have, how much they will take and what their packet meter shows.

`protocol` decides and `carriers` own the sockets. `outbox`, `relay` and `dispatcher` join the two,
under the lock of `engine`, whose thread runs them whenever no caller does.
"""
