"""File transfer over a group: what `shufflecast send` and `shufflecast recv` run. Not public.

A transfer is one file or one folder. `source` packs it into the numbered messages of `stream`, and
`destination` unpacks them under a hidden name and renames the result into place. That a member has
confirmed a message means only that it is in its memory, so each receiver ends with a receipt
(`receipts`) that says whether the files reached its disk. `sender` and `receiver` drive the group.
"""
