/* A profiling tool, to be preloaded: it says at the end how many broadcasts it saw. */
#include <mpi.h>
#include <stdio.h>

static int broadcasts;

int MPI_Bcast(void *buffer, int count, MPI_Datatype datatype, int root, MPI_Comm comm)
{
    broadcasts++;
    return PMPI_Bcast(buffer, count, datatype, root, comm);
}

int MPI_Finalize(void)
{
    printf("the tool saw %d\n", broadcasts);
    return PMPI_Finalize();
}
