// Adds up the CPU time that the threads of a Python process spend without the GIL. Preloaded with
// LD_PRELOAD, it stands between C extensions and the two functions that release and take the lock.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdatomic.h>
#include <time.h>

static atomic_llong nanoseconds;
static _Thread_local long long released_at;

static long long thread_time(void) {
    struct timespec now;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &now);
    return now.tv_sec * 1000000000LL + now.tv_nsec;
}

void *PyEval_SaveThread(void) {
    static void *(*release)(void);
    if (!release) release = dlsym(RTLD_NEXT, __func__);
    released_at = thread_time();
    return release();
}

void PyEval_RestoreThread(void *state) {
    static void (*take)(void *);
    if (!take) take = dlsym(RTLD_NEXT, __func__);
    take(state);
    if (released_at) nanoseconds += thread_time() - released_at;
    released_at = 0;
}

long long nanoseconds_without_gil(void) { return nanoseconds; }
