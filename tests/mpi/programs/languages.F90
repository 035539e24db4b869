! Four ranks call each broadcast through four bindings: C, mpif.h, `use mpi` and `use mpi_f08`.
! Every binding gets to be the root, in every way. A rank that ends up with wrong data stops the job.

! Way 0 is MPI_Bcast, 1 the same from MPI_BOTTOM, and 2 MPI_Ibcast.
#define BROADCAST(Datatype, Request) \
    integer :: n, root, way, error; \
    integer :: values(n); \
    integer(MPI_ADDRESS_KIND) :: address(1); \
    Datatype :: absolute; \
    Request :: request; \
    call MPI_Get_address(values, address(1), error); \
    call MPI_Type_create_hindexed(1, [n], address, MPI_INTEGER, absolute, error); \
    call MPI_Type_commit(absolute, error); \
    if (way == 0) call MPI_Bcast(values(1), n, MPI_INTEGER, root, MPI_COMM_WORLD, error); \
    if (way == 1) call MPI_Bcast(MPI_BOTTOM, 1, absolute, root, MPI_COMM_WORLD, error); \
    if (way == 2) call MPI_Ibcast(values, n, MPI_INTEGER, root, MPI_COMM_WORLD, request, error); \
    if (way == 2) call MPI_Wait(request, MPI_STATUS_IGNORE, error)

subroutine by_include(values, n, root, way)
    implicit none
    include 'mpif.h'
    BROADCAST(integer, integer)
end subroutine

subroutine by_module(values, n, root, way)
    use mpi
    implicit none
    BROADCAST(integer, integer)
end subroutine

subroutine by_f08(values, n, root, way)
    use mpi_f08
    implicit none
    BROADCAST(type(MPI_Datatype), type(MPI_Request))
end subroutine

program languages
    use mpi_f08
    implicit none
    integer, parameter :: n = 80000
    integer :: values(n), rank, root, way, i

    call MPI_Init()
    call MPI_Comm_rank(MPI_COMM_WORLD, rank)
    do way = 0, 2
        do root = 0, 3
            values = [(100 * i + 10 * way + rank, i = 1, n)]
            if (rank == 0) call by_c(values, n, root, way)
            if (rank == 1) call by_include(values, n, root, way)
            if (rank == 2) call by_module(values, n, root, way)
            if (rank == 3) call by_f08(values, n, root, way)
            if (any(values /= [(100 * i + 10 * way + root, i = 1, n)])) error stop 'wrong data'
        end do
    end do
    call MPI_Finalize()
end program
