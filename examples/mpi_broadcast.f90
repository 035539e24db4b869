! A plain MPI program, which knows nothing of Shufflecast:
!     mpifort examples/mpi_broadcast.f90 -o broadcast
!     mpirun -n 8 --hostfile hosts shufflecast-mpi ./broadcast
program broadcast
    use, intrinsic :: iso_fortran_env, only: int64
    use mpi_f08
    implicit none
    integer, parameter :: count = 2**23
    double precision, allocatable :: weights(:)
    integer :: rank, i

    call MPI_Init()
    call MPI_Comm_rank(MPI_COMM_WORLD, rank)
    allocate (weights(count))
    if (rank == 0) then
        do i = 1, count
            weights(i) = i - 1
        end do
    end if
    call MPI_Bcast(weights, count, MPI_DOUBLE_PRECISION, 0, MPI_COMM_WORLD)
    print '("rank ", i0, ": sum ", i0)', rank, nint(sum(weights), int64)
    call MPI_Finalize()
end program
