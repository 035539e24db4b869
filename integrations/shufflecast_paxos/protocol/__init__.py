"""Multi-Paxos with no socket, thread, clock or file: messages and ticks go in, messages come out.

`node.Node` is one whole replica. `Replica` runs it on a real network and disk, and the simulator
on faulty ones. `core` and `proposer` hold the consensus, `admission` decides who may vote, `log`
is what must be stored, and `session` and `machine` apply each command once.
"""
