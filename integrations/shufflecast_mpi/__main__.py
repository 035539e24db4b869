"""``python -m shufflecast_mpi job.py``: run an unedited mpi4py program with faster broadcasts."""

from shufflecast_mpi.runner import main

main()
