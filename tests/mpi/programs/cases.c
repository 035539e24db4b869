/* An ordinary MPI program that broadcasts in several ways. Rank 0 prints a line for each case, with
 * a hash of what each rank ended up with. It needs four ranks. */
#include <locale.h>
#include <mpi.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>

#define N 40000
static double values[2 * N];
static int rank;

static void report(const char *name, uint64_t result)
{
    uint64_t all[4];
    MPI_Gather(&result, 1, MPI_UINT64_T, all, 1, MPI_UINT64_T, 0, MPI_COMM_WORLD);
    if (rank == 0)
        printf("%s %ju %ju %ju %ju\n", name, (uintmax_t)all[0], (uintmax_t)all[1],
               (uintmax_t)all[2], (uintmax_t)all[3]);
}

static void broadcast(const char *name, void *from, int count, MPI_Datatype type, int root,
                      MPI_Comm comm)
{
    static int calls;
    int error_class;
    calls++;
    for (int i = 0; i < 2 * N; i++)
        values[i] = (i * 7 + rank) * 100.0 + calls;
    MPI_Error_class(MPI_Bcast(from, count, type, root, comm), &error_class);
    uint64_t hash = error_class;
    for (int i = 0; i < 2 * N; i++)
        hash = hash * 1099511628211u + (uint64_t)values[i];
    report(name, hash);
}

int main(int argc, char **argv)
{
    MPI_Comm world = MPI_COMM_WORLD, reversed, half, inter;
    MPI_Datatype strided, absolute, uncommitted;
    MPI_Aint address;
    MPI_Errhandler handler;
    struct sigaction on_interrupt, on_pipe;
    MPI_Init(&argc, &argv);
    MPI_Comm_rank(world, &rank);

    broadcast("small", values, 10, MPI_DOUBLE, 1, world);
    for (int root = 0; root < 4; root++)
        broadcast("every root", values + 3, N, MPI_DOUBLE, root, world);
    broadcast("under the threshold", values, 10000, MPI_DOUBLE, 1, world);

    MPI_Type_vector(N, 1, 2, MPI_DOUBLE, &strided);
    MPI_Type_commit(&strided);
    broadcast("mixed types", values, rank % 2 ? 1 : N, rank % 2 ? strided : MPI_DOUBLE, 3, world);
    MPI_Get_address(values, &address);
    MPI_Type_create_hindexed(1, (int[]){N}, &address, MPI_DOUBLE, &absolute);
    MPI_Type_commit(&absolute);
    broadcast("from the bottom", MPI_BOTTOM, 1, absolute, 2, world);

    MPI_Comm_split(world, 0, -rank, &reversed);
    broadcast("reordered", values, N, MPI_DOUBLE, 0, reversed);
    MPI_Comm_free(&reversed);

    MPI_Comm_split(world, rank / 2, 0, &half);
    MPI_Intercomm_create(half, 0, world, rank < 2 ? 2 : 0, 0, &inter);
    broadcast("inter", values, N, MPI_DOUBLE, (int[]){MPI_ROOT, MPI_PROC_NULL, 0, 0}[rank], inter);

    MPI_Comm_get_errhandler(world, &handler);
    sigaction(SIGINT, NULL, &on_interrupt);
    sigaction(SIGPIPE, NULL, &on_pipe);
    report("error handler", handler == MPI_ERRORS_ARE_FATAL);
    report("signals", 2 * (on_interrupt.sa_handler == SIG_DFL) + (on_pipe.sa_handler == SIG_DFL));
    report("locale", setlocale(LC_CTYPE, NULL)[1]);

    MPI_Comm_set_errhandler(world, MPI_ERRORS_RETURN);
    MPI_Type_contiguous(N, MPI_DOUBLE, &uncommitted);
    broadcast("bad root", values, N, MPI_DOUBLE, 4, world);
    broadcast("bad count", values, -N, MPI_DOUBLE, 0, world);
    broadcast("no type", values, N, MPI_DATATYPE_NULL, 0, world);
    broadcast("uncommitted type", values, 1, uncommitted, 0, world);
    return MPI_Finalize();
}
