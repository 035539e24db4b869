/* Loads Python into a compiled program, and calls embedded.py there.
 *
 * preload.py puts this file before preload.c and defines LIBPYTHON and PYTHON. Python is opened
 * with dlopen, so a program with no large broadcast never loads it, and no Python header is needed.
 */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <locale.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <wchar.h>

/* embedded.py has the same values. */
enum outcome { FAILED = 0, DONE = 1, USE_NATIVE = 2 };

typedef int callback(void *buffer, int64_t count, uint64_t datatype, int root, uint64_t comm,
                     uint64_t *result);

/* embedded.install fills these in. The result of `broadcast` is the set of sizes that stay native.
 * That of `start` is a request, or with USE_NATIVE the communicator to start the broadcast on.
 * `agree` uses only `comm`, and is DONE if every rank has Python. */
static struct {
    callback *broadcast, *start, *agree;
} python;

static _Thread_local int in_python; /* Python's own broadcasts come back through this library. */

/* The threads of background.py call this. */
void shufflecast_mpi_leave_thread_alone(void)
{
    in_python = 1;
}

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

static int python_is_ready(void)
{
    static pthread_once_t once = PTHREAD_ONCE_INIT;
    pthread_once(&once, start_python);
    return python.broadcast != NULL;
}

/* Python expects a write to a closed socket to fail, while a C program dies of SIGPIPE. The
 * threads that Python starts meanwhile inherit the blocked signal. */
static int call_python(callback *function, void *buffer, int64_t count, uint64_t datatype, int root,
                       uint64_t comm, uint64_t *result)
{
    sigset_t broken_pipe, before;
    sigemptyset(&broken_pipe);
    sigaddset(&broken_pipe, SIGPIPE);
    pthread_sigmask(SIG_BLOCK, &broken_pipe, &before);
    in_python = 1;
    int outcome = function(buffer, count, datatype, root, comm, result);
    in_python = 0;
    if (!sigismember(&before, SIGPIPE))
        sigtimedwait(&broken_pipe, NULL, &(struct timespec){0});
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    return outcome;
}
