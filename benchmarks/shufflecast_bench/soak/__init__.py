"""The soak: many transfers among real processes while the network and the processes fail.

`plan` draws the transfers and faults from a seed, `driver` carries them out in a lab with one
`worker` on each host, and `checker` looks for broken promises in the `history` that they leave.
The seed fixes the plan; timing and the choice of lost packets still differ from run to run.
"""

from shufflecast_bench.soak.command import add_arguments, plot, run

__all__ = ["add_arguments", "plot", "run"]
