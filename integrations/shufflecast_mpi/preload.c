/* Takes over MPI_Bcast and MPI_Ibcast, for programs that cannot be edited.
 *
 * Small broadcasts go straight to the MPI library. The first large one loads Python, and from then
 * on embedded.py does the work with the code that mpi4py programs use.
 *
 * It is the PMPI_ names that do the work here. Every Fortran binding calls those or the MPI_ names,
 * once it has translated its handles and MPI_BOTTOM. So do profiling tools, which thus still see
 * each call. preload.py defines FLOOR.
 */
#include <inttypes.h>
#include <mpi.h>
#include <stdatomic.h>
#include <unistd.h>

/* counters.py has the same fields. */
struct {
    _Atomic int64_t multicast_bytes, unicast_bytes, local_bytes, native_bytes, fallbacks;
} shufflecast_mpi_totals;

static pid_t user_of_mpi; /* Programs that a rank starts inherit this library, and forks its state. */
static int world_rank = -1;
static int sizes_key;

/* The next definition of `name`, unless it is in the same library as `native`. */
static void *tool_for(const char *name, void *native)
{
    Dl_info next, library;
    void *tool = dlsym(RTLD_NEXT, name);
    return dladdr(tool, &next) && dladdr(native, &library) && next.dli_fbase != library.dli_fbase
               ? tool
               : NULL;
}

/* Defines MPI_name and PMPI_name, with the body that follows. It may call native_name. */
#define TAKE_OVER(name, parameters, arguments)                                                     \
    static int(*native_##name) parameters, (*tool_##name) parameters, our_##name parameters;       \
    static pthread_once_t once_##name = PTHREAD_ONCE_INIT;                                         \
    static void find_##name(void)                                                                  \
    {                                                                                              \
        native_##name = dlsym(RTLD_NEXT, "PMPI_" #name);                                           \
        tool_##name = tool_for("MPI_" #name, native_##name);                                       \
        user_of_mpi = getpid();                                                                    \
    }                                                                                              \
    int PMPI_##name parameters                                                                     \
    {                                                                                              \
        pthread_once(&once_##name, find_##name);                                                   \
        return in_python ? native_##name arguments : our_##name arguments;                         \
    }                                                                                              \
    int MPI_##name parameters                                                                      \
    {                                                                                              \
        pthread_once(&once_##name, find_##name);                                                   \
        return tool_##name && !in_python ? tool_##name arguments : PMPI_##name arguments;          \
    }                                                                                              \
    static int our_##name parameters

static int is_on(const char *variable)
{
    const char *value = getenv(variable);
    return value != NULL && *value != '\0' && strcmp(value, "0") != 0;
}

static void create_key(void)
{
    PMPI_Comm_create_keyval(MPI_COMM_NULL_COPY_FN, MPI_COMM_NULL_DELETE_FN, &sizes_key, NULL);
}

/* A set of sizes is as in policy.py. */
static void remember_native_sizes(MPI_Comm comm, uint64_t sizes)
{
    PMPI_Comm_set_attr(comm, sizes_key, (void *)(uintptr_t)sizes);
}

/* Spawned and connected processes may not have this library. */
static int is_within_world(MPI_Comm comm)
{
    MPI_Group own, world, outside;
    int outsiders;
    if (world_rank < 0) /* The program uses sessions only. */
        return 1;
    PMPI_Comm_group(comm, &own);
    PMPI_Comm_group(MPI_COMM_WORLD, &world);
    PMPI_Group_difference(own, world, &outside);
    PMPI_Group_size(outside, &outsiders);
    PMPI_Group_free(&own);
    PMPI_Group_free(&world);
    PMPI_Group_free(&outside);
    return outsiders == 0;
}

static int all_have_python(MPI_Comm comm)
{
    if (!python_is_ready()) {
        PMPI_Allreduce(MPI_IN_PLACE, &(int){0}, 1, MPI_INT, MPI_LAND, comm);
        return 0;
    }
    int outcome = call_python(python.agree, NULL, 0, 0, 0, (uintptr_t)comm, NULL);
    if (outcome == FAILED)
        PMPI_Comm_call_errhandler(comm, MPI_ERR_OTHER);
    return outcome == DONE;
}

/* Whether Python is worth asking. The first blocking call that gets this far is collective. */
static int is_candidate(MPI_Comm comm, int64_t size, int blocking)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    void *sizes;
    int found, is_inter, ranks;
    pthread_once(&once, create_key);
    PMPI_Comm_get_attr(comm, sizes_key, &sizes, &found);
    if (found)
        return !((uint64_t)(uintptr_t)sizes >> (64 - __builtin_clzll(size)) & 1);
    PMPI_Comm_test_inter(comm, &is_inter);
    PMPI_Comm_size(comm, &ranks);
    int usable = !is_inter && ranks > 1 && is_within_world(comm);
    if (usable && blocking)
        usable = all_have_python(comm);
    if (!usable || blocking)
        remember_native_sizes(comm, usable ? 0 : UINT64_MAX);
    return usable;
}

/* Returns USE_NATIVE for bad arguments too, so that MPI reports them in its own way. It may change
 * `comm` to the one that a native nonblocking call must use. A blocking call has no `request`. */
static int try_multicast(void *buffer, int64_t count, MPI_Datatype datatype, int root,
                         MPI_Comm *comm, MPI_Request *request)
{
    MPI_Count item;
    int ranks, outcome = USE_NATIVE;
    if (count <= 0 || !datatype || datatype == MPI_DATATYPE_NULL || !*comm ||
        *comm == MPI_COMM_NULL || PMPI_Type_size_x(datatype, &item) != MPI_SUCCESS)
        return USE_NATIVE;
    int64_t size = count * item;
    if (size >= FLOOR && buffer != MPI_IN_PLACE && PMPI_Comm_size(*comm, &ranks) == MPI_SUCCESS &&
        root >= 0 && root < ranks && is_candidate(*comm, size, !request)) {
        uint64_t result = 0;
        /* A nonblocking call cannot agree to go native, and the others would wait for ever. */
        outcome = !python_is_ready()
                      ? FAILED
                      : call_python(request ? python.start : python.broadcast, buffer, count,
                                    (uintptr_t)datatype, root, (uintptr_t)*comm, &result);
        if (outcome == FAILED)
            PMPI_Comm_call_errhandler(*comm, MPI_ERR_OTHER);
        else if (!request)
            remember_native_sizes(*comm, result);
        else if (outcome == DONE)
            *request = (MPI_Request)(uintptr_t)result;
        else
            *comm = (MPI_Comm)(uintptr_t)result;
    }
    if (outcome == USE_NATIVE)
        atomic_fetch_add_explicit(&shufflecast_mpi_totals.native_bytes, size, memory_order_relaxed);
    return outcome;
}

#define TAKE_OVER_BROADCASTS(suffix, Count)                                                        \
    TAKE_OVER(Bcast##suffix, (void *data, Count n, MPI_Datatype type, int root, MPI_Comm comm),    \
              (data, n, type, root, comm))                                                         \
    {                                                                                              \
        int outcome = try_multicast(data, n, type, root, &comm, NULL);                             \
        if (outcome == USE_NATIVE)                                                                 \
            return native_Bcast##suffix(data, n, type, root, comm);                                \
        return outcome == DONE ? MPI_SUCCESS : MPI_ERR_OTHER;                                      \
    }                                                                                              \
    TAKE_OVER(Ibcast##suffix,                                                                      \
              (void *data, Count n, MPI_Datatype type, int root, MPI_Comm comm, MPI_Request *to),  \
              (data, n, type, root, comm, to))                                                     \
    {                                                                                              \
        int outcome = to ? try_multicast(data, n, type, root, &comm, to) : USE_NATIVE;             \
        if (outcome == USE_NATIVE)                                                                 \
            return native_Ibcast##suffix(data, n, type, root, comm, to);                           \
        return outcome == DONE ? MPI_SUCCESS : MPI_ERR_OTHER;                                      \
    }

TAKE_OVER_BROADCASTS(, int)
#if MPI_VERSION >= 4
TAKE_OVER_BROADCASTS(_c, MPI_Count)
#endif

static int initialized(int error)
{
    if (error == MPI_SUCCESS)
        PMPI_Comm_rank(MPI_COMM_WORLD, &world_rank);
    return error;
}

/* A thread carries out MPI_Ibcast. MPI may always provide a higher level than was required. */
TAKE_OVER(Init_thread, (int *argc, char ***argv, int required, int *provided),
          (argc, argv, required, provided))
{
    if (is_on("SHUFFLECAST_MPI_THREADS"))
        required = MPI_THREAD_MULTIPLE;
    return initialized(native_Init_thread(argc, argv, required, provided));
}

TAKE_OVER(Init, (int *argc, char ***argv), (argc, argv))
{
    if (is_on("SHUFFLECAST_MPI_THREADS"))
        return PMPI_Init_thread(argc, argv, MPI_THREAD_MULTIPLE, &(int){0});
    return initialized(native_Init(argc, argv));
}

__attribute__((destructor)) static void report(void)
{
    char rank[16] = "null";
    if (user_of_mpi != getpid() || !is_on("SHUFFLECAST_MPI_STATS"))
        return;
    if (world_rank >= 0)
        snprintf(rank, sizeof rank, "%d", world_rank);
    dprintf(STDERR_FILENO,
            "shufflecast_mpi: {\"rank\": %s, \"multicast_bytes\": %" PRId64
            ", \"unicast_bytes\": %" PRId64 ", \"local_bytes\": %" PRId64
            ", \"native_bytes\": %" PRId64 ", \"fallbacks\": %" PRId64 "}\n",
            rank, shufflecast_mpi_totals.multicast_bytes, shufflecast_mpi_totals.unicast_bytes,
            shufflecast_mpi_totals.local_bytes, shufflecast_mpi_totals.native_bytes,
            shufflecast_mpi_totals.fallbacks);
}
