/* Takes over MPI_Bcast through the profiling interface, for programs that cannot be edited.
 *
 * Small broadcasts go straight to PMPI_Bcast. The first large one loads Python into the process,
 * and from then on embedded.py does the work with the code that mpi4py programs use.
 *
 * preload.py compiles this file and defines FLOOR, LIBPYTHON and PYTHON. Python is opened with
 * dlopen, so a program with no large broadcast never loads it, and no Python header is needed.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <locale.h>
#include <mpi.h>
#include <pthread.h>
#include <signal.h>
#include <stdatomic.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <wchar.h>

/* embedded.py has the same values. */
enum outcome { FAILED = 0, DONE = 1, USE_NATIVE = 2 };

/* embedded.install fills these in. `broadcast` also stores the communicator's threshold. */
static struct {
    int (*broadcast)(void *buffer, int64_t count, uintptr_t datatype, int root, uintptr_t comm,
                     int64_t *threshold);
    void (*report)(int rank, int64_t native_bytes);
} python;

static pthread_once_t python_once = PTHREAD_ONCE_INIT;
static pthread_once_t key_once = PTHREAD_ONCE_INIT;
static int threshold_key;
static _Atomic int64_t native_bytes;
static _Thread_local int in_python; /* Python's own broadcasts come back through this library. */

static void *symbol(void *library, const char *name, int *missing)
{
    void *address = dlsym(library, name);
    *missing |= address == NULL;
    return address;
}

static void start_python(void)
{
    /* A program that has Python in it already must not get a second one. */
    void *library = dlsym(RTLD_DEFAULT, "Py_IsInitialized")
                        ? dlopen(NULL, RTLD_NOW)
                        : dlopen(LIBPYTHON, RTLD_NOW | RTLD_GLOBAL);
    if (library == NULL) {
        fprintf(stderr, "shufflecast_mpi: cannot load Python: %s\n", dlerror());
        return;
    }
    int missing = 0;
    int (*is_initialized)(void) = symbol(library, "Py_IsInitialized", &missing);
    wchar_t *(*decode)(const char *, size_t *) = symbol(library, "Py_DecodeLocale", &missing);
    void (*set_program)(const wchar_t *) = symbol(library, "Py_SetProgramName", &missing);
    void (*initialize)(int) = symbol(library, "Py_InitializeEx", &missing);
    void *(*save_thread)(void) = symbol(library, "PyEval_SaveThread", &missing);
    int (*take_gil)(void) = symbol(library, "PyGILState_Ensure", &missing);
    void (*release_gil)(int) = symbol(library, "PyGILState_Release", &missing);
    int (*run)(const char *) = symbol(library, "PyRun_SimpleString", &missing);
    if (missing) {
        fprintf(stderr, "shufflecast_mpi: %s lacks the embedding interface\n", LIBPYTHON);
        return;
    }

    /* Python changes the locale and takes over Ctrl-C. Both belong to the program. */
    struct sigaction on_interrupt;
    sigaction(SIGINT, NULL, &on_interrupt);
    char *locale = strdup(setlocale(LC_CTYPE, NULL));
    if (!is_initialized()) {
        set_program(decode(PYTHON, NULL)); /* So that it finds its virtual environment. */
        initialize(0);
        save_thread();
    }
    char code[128];
    snprintf(code, sizeof code,
             "__import__('shufflecast_mpi.embedded').embedded.install(%ju)",
             (uintmax_t)(uintptr_t)&python);
    int gil = take_gil();
    run(code); /* On failure it prints the traceback, and `python` stays empty. */
    release_gil(gil);
    if (locale != NULL)
        setlocale(LC_CTYPE, locale);
    free(locale);
    sigaction(SIGINT, &on_interrupt, NULL);
}

static void create_key(void)
{
    PMPI_Comm_create_keyval(MPI_COMM_NULL_COPY_FN, MPI_COMM_NULL_DELETE_FN, &threshold_key, NULL);
}

static intptr_t remember_threshold(MPI_Comm comm, int64_t threshold)
{
    intptr_t value = threshold < INTPTR_MAX ? (intptr_t)threshold : INTPTR_MAX;
    PMPI_Comm_set_attr(comm, threshold_key, (void *)value);
    return value;
}

/* The size from which Python is worth asking. The first call for a communicator is collective. */
static intptr_t threshold_of(MPI_Comm comm)
{
    void *value;
    int found, is_inter, ranks;
    pthread_once(&key_once, create_key);
    PMPI_Comm_get_attr(comm, threshold_key, &value, &found);
    if (found)
        return (intptr_t)value;
    PMPI_Comm_test_inter(comm, &is_inter);
    PMPI_Comm_size(comm, &ranks);
    if (is_inter || ranks < 2)
        return remember_threshold(comm, INT64_MAX);

    pthread_once(&python_once, start_python);
    int ready = python.broadcast != NULL;
    PMPI_Allreduce(MPI_IN_PLACE, &ready, 1, MPI_INT, MPI_LAND, comm);
    return remember_threshold(comm, ready ? FLOOR : INT64_MAX);
}

/* Python expects a write to a closed socket to fail, while a C program dies of SIGPIPE. The
 * threads that Python starts meanwhile inherit the blocked signal. */
static int call_python(void *buffer, int64_t count, MPI_Datatype datatype, int root, MPI_Comm comm)
{
    sigset_t broken_pipe, before;
    sigemptyset(&broken_pipe);
    sigaddset(&broken_pipe, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &broken_pipe, &before);
    in_python = 1;
    int64_t threshold = FLOOR;
    int outcome =
        python.broadcast(buffer, count, (uintptr_t)datatype, root, (uintptr_t)comm, &threshold);
    in_python = 0;
    if (!sigismember(&before, SIGPIPE))
        sigtimedwait(&broken_pipe, NULL, &(struct timespec){0});
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    remember_threshold(comm, threshold);
    return outcome;
}

/* Returns USE_NATIVE for bad arguments too, so that MPI reports them in its own way. */
static int try_multicast(void *buffer, int64_t count, MPI_Datatype datatype, int root,
                         MPI_Comm comm)
{
    MPI_Count item;
    int ranks;
    if (in_python || count <= 0 || !datatype || datatype == MPI_DATATYPE_NULL || !comm ||
        comm == MPI_COMM_NULL || PMPI_Type_size_x(datatype, &item) != MPI_SUCCESS)
        return USE_NATIVE;
    int64_t size = count * item;
    int outcome = USE_NATIVE;
    if (size >= FLOOR && buffer != MPI_IN_PLACE && PMPI_Comm_size(comm, &ranks) == MPI_SUCCESS &&
        root >= 0 && root < ranks && size >= threshold_of(comm))
        outcome = call_python(buffer, count, datatype, root, comm);
    if (outcome == USE_NATIVE)
        atomic_fetch_add_explicit(&native_bytes, size, memory_order_relaxed);
    return outcome;
}

static int result_of(int outcome, MPI_Comm comm)
{
    if (outcome == DONE)
        return MPI_SUCCESS;
    PMPI_Comm_call_errhandler(comm, MPI_ERR_OTHER);
    return MPI_ERR_OTHER;
}

int MPI_Bcast(void *buffer, int count, MPI_Datatype datatype, int root, MPI_Comm comm)
{
    int outcome = try_multicast(buffer, count, datatype, root, comm);
    return outcome == USE_NATIVE ? PMPI_Bcast(buffer, count, datatype, root, comm)
                                 : result_of(outcome, comm);
}

#if MPI_VERSION >= 4
int MPI_Bcast_c(void *buffer, MPI_Count count, MPI_Datatype datatype, int root, MPI_Comm comm)
{
    int outcome = try_multicast(buffer, count, datatype, root, comm);
    return outcome == USE_NATIVE ? PMPI_Bcast_c(buffer, count, datatype, root, comm)
                                 : result_of(outcome, comm);
}
#endif

int MPI_Finalize(void)
{
    const char *wanted = getenv("SHUFFLECAST_MPI_STATS");
    int rank;
    if (wanted != NULL && *wanted != '\0' && strcmp(wanted, "0") != 0) {
        pthread_once(&python_once, start_python);
        if (python.report != NULL && PMPI_Comm_rank(MPI_COMM_WORLD, &rank) == MPI_SUCCESS)
            python.report(rank, native_bytes);
    }
    return PMPI_Finalize();
}
