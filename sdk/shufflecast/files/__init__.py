"""File transfer over a group: what `shufflecast send` and `shufflecast recv` run. Not public.

A transfer is some files and folders, or what comes out of a pipe. At the sender, `selection` walks
them, `source` reads them into the records of `stream`, and `packing` cuts those into plans. A plan
names blocks by their digest. Each receiver answers which of them it lacks, and a fill then carries
the blocks that any of them does.

At a receiver, `unpacking` pairs plans with fills and drives either an `outlet`, which is a pipe, or
a `destination`. That builds the entries as hidden `parts`, takes from `holdings` what need not be
sent, and has the `folder` rename them into place.

That a member has confirmed a message means only that it is in its memory, so each receiver ends
with a receipt (`replies`) that says whether the files reached its disk. `sender` and `receiver`
drive the group.
"""
