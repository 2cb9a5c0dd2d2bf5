// A libcuda.so.1 whose functions all pass their name and arguments to one handler in Python.

#include <stdint.h>
#include <string.h>

enum { NO_DEVICE = 100, SLOTS = 5 * 256 };

// No call that we serve takes more than twelve arguments, and each is an integer or a pointer.
typedef uint64_t word;
#define ARGUMENTS                                                                           \
    word a0, word a1, word a2, word a3, word a4, word a5, word a6, word a7, word a8, word a9, \
        word a10, word a11
#define FORWARD(name)                                                          \
    {                                                                          \
        word arguments[] = {a0, a1, a2, a3, a4, a5, a6, a7, a8, a9, a10, a11}; \
        return forward(name, arguments);                                       \
    }

int (*handler)(const char* name, word* arguments);

// While this is set, card 0 has this context, and drops every launch without a call of Python.
word idle_context;

static int forward(const char* name, word* arguments) {
    if (!idle_context) return handler ? handler(name, arguments) : NO_DEVICE;
    if (strstr(name, "LaunchKernel")) return 0;
    if (strstr(name, "GetDevice")) return *(int*)arguments[0] = 0;
    if (strstr(name, "CtxGetCurrent")) return *(word*)arguments[0] = idle_context, 0;
    return handler(name, arguments);
}

// C cannot make a function at run time, so there is a stock of them, each waiting for a name.
static const char* names[SLOTS];

#define TIMES_16(each, n)                                                                  \
    each(n##0) each(n##1) each(n##2) each(n##3) each(n##4) each(n##5) each(n##6) each(n##7) \
    each(n##8) each(n##9) each(n##a) each(n##b) each(n##c) each(n##d) each(n##e) each(n##f)
#define TIMES_64(each, n, a, b, c, d) \
    TIMES_16(each, n##a) TIMES_16(each, n##b) TIMES_16(each, n##c) TIMES_16(each, n##d)
#define TIMES_256(each, n)                                      \
    TIMES_64(each, n, 0, 1, 2, 3) TIMES_64(each, n, 4, 5, 6, 7) \
    TIMES_64(each, n, 8, 9, a, b) TIMES_64(each, n, c, d, e, f)
#define FOR_EACH_SLOT(each) \
    TIMES_256(each, 0) TIMES_256(each, 1) TIMES_256(each, 2) TIMES_256(each, 3) TIMES_256(each, 4)

#define DEFINE(n) static int slot_##n(ARGUMENTS) FORWARD(names[0x##n])
#define LIST(n) slot_##n,
FOR_EACH_SLOT(DEFINE)
static void* slots[SLOTS] = {FOR_EACH_SLOT(LIST)};

void* function_named(const char* name) {
    for (int n = 0; n < SLOTS; n++) {
        if (!names[n]) names[n] = strdup(name);
        if (strcmp(names[n], name) == 0) return slots[n];
    }
    return NULL;
}

int cuGetProcAddress(const char* name, void** function, int version, word flags) {
    *function = function_named(name);
    return 0;
}

int cuGetProcAddress_v2(const char* name, void** function, int version, word flags, int* found) {
    if (found) *found = 0;
    return cuGetProcAddress(name, function, version, flags);
}

// These are looked up as symbols, and the rest through cuGetProcAddress.
#define EXPORT(name) int name(ARGUMENTS) FORWARD(#name)
EXPORT(cuCtxGetCurrent)
EXPORT(cuCtxGetDevice)
EXPORT(cuCtxSetCurrent)
EXPORT(cuDeviceGet)
EXPORT(cuDeviceGetAttribute)
EXPORT(cuDeviceGetCount)
EXPORT(cuDeviceGetName)
EXPORT(cuDevicePrimaryCtxGetState)
EXPORT(cuDevicePrimaryCtxSetFlags_v2)
EXPORT(cuDeviceTotalMem_v2)
EXPORT(cuDriverGetVersion)
EXPORT(cuFuncGetAttribute)
EXPORT(cuFuncSetAttribute)
EXPORT(cuGetErrorName)
EXPORT(cuGetErrorString)
EXPORT(cuGetExportTable)
EXPORT(cuInit)
EXPORT(cuLaunchKernel)
EXPORT(cuModuleGetFunction)
EXPORT(cuModuleLoadData)
EXPORT(cuModuleUnload)
