/* The rank of languages.F90 that calls from C. */
#include <mpi.h>

void by_c_(int *values, int *n, int *root, int *way)
{
    MPI_Request request;
    if (*way < 2) {
        MPI_Bcast(values, *n, MPI_INTEGER, *root, MPI_COMM_WORLD);
    } else {
        MPI_Ibcast(values, *n, MPI_INTEGER, *root, MPI_COMM_WORLD, &request);
        MPI_Wait(&request, MPI_STATUS_IGNORE);
    }
}
