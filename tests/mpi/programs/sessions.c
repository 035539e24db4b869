/* An MPI 4 program that never calls MPI_Init, and so has no MPI_COMM_WORLD. */
#include <mpi.h>

#define N 80000
static int values[2 * N];

int main(void)
{
    MPI_Session session;
    MPI_Group group;
    MPI_Comm comm;
    MPI_Datatype strided;
    int rank;
    MPI_Session_init(MPI_INFO_NULL, MPI_ERRORS_ARE_FATAL, &session);
    MPI_Group_from_session_pset(session, "mpi://WORLD", &group);
    MPI_Comm_create_from_group(group, "test", MPI_INFO_NULL, MPI_ERRORS_ARE_FATAL, &comm);
    MPI_Comm_rank(comm, &rank);
    MPI_Type_vector(N, 1, 2, MPI_INT, &strided);
    MPI_Type_commit(&strided);
    values[2 * N - 2] = values[2 * N - 1] = rank;
    MPI_Bcast(values, 1, strided, 1, comm);
    MPI_Type_free(&strided);
    MPI_Comm_free(&comm);
    MPI_Group_free(&group);
    MPI_Session_finalize(&session);
    return values[2 * N - 2] != 1 || values[2 * N - 1] != rank;
}
