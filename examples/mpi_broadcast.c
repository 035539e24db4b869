/* A plain MPI program, which knows nothing of Shufflecast:
 *     mpicc examples/mpi_broadcast.c -o broadcast
 *     mpirun -n 8 --hostfile hosts shufflecast-mpi ./broadcast
 */
#include <mpi.h>
#include <stdio.h>

#define COUNT (1 << 23)
static double weights[COUNT];

int main(int argc, char **argv)
{
    int rank;
    double sum = 0;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(MPI_COMM_WORLD, &rank);
    for (int i = 0; rank == 0 && i < COUNT; i++)
        weights[i] = i;
    MPI_Bcast(weights, COUNT, MPI_DOUBLE, 0, MPI_COMM_WORLD);
    for (int i = 0; i < COUNT; i++)
        sum += weights[i];
    printf("rank %d: sum %.0f\n", rank, sum);
    return MPI_Finalize();
}
