/* FMI 2.0 for co-simulation, around one step of a model. Written by keras_robust.
 *
 * An instance holds the state x and the inputs u. fmi2DoStep moves x on with u held, and an output
 * is computed from x and u when it is read. Value references count the inputs, then the outputs. */

#include <float.h>
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "${name}.c"

#define INPUTS ${macro}_INPUTS
#define OUTPUTS ${macro}_OUTPUTS
#define GUID "${guid}"
#define DT ${dt}

#ifdef FMI2_FUNCTION_PREFIX
/* A tool that links several FMUs from source renames their functions, in the standard's header. */
#include "fmi2Functions.h"
#define EXPORT
#else
typedef enum { fmi2OK, fmi2Warning, fmi2Discard, fmi2Error, fmi2Fatal, fmi2Pending } fmi2Status;
typedef enum { fmi2ModelExchange, fmi2CoSimulation } fmi2Type;
typedef int fmi2StatusKind;
typedef struct {
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void *(*allocateMemory)(size_t, size_t);
    void (*freeMemory)(void *);
    void (*stepFinished)(void *, fmi2Status);
    void *componentEnvironment;
} fmi2CallbackFunctions;
#ifdef _WIN32
#define EXPORT __declspec(dllexport)
#elif defined(__GNUC__)
#define EXPORT __attribute__((visibility("default")))
#else
#define EXPORT
#endif
#endif

/* All that changes, and so all that a saved state holds. */
typedef struct {
    char guid[sizeof GUID];
    int is_running;
    ${name}_state state;
    real inputs[INPUTS];
} Snapshot;

typedef struct {
    Snapshot now;
    void (*logger)(void *, const char *, fmi2Status, const char *, const char *, ...);
    void *environment;
    char name[];
} Instance;

static fmi2Status fail(void *c, const char *message)
{
    const Instance *self = c;
    if (self && self->logger) {
        self->logger(self->environment, self->name, fmi2Error, "logStatusError", "%s", message);
    }
    return fmi2Error;
}

static Snapshot *now(void *c) { return &((Instance *)c)->now; }

static fmi2Status status_of(void *c) { return c ? fmi2OK : fmi2Error; }

/* The life of an instance */

EXPORT const char *fmi2GetTypesPlatform(void) { return "default"; }

EXPORT const char *fmi2GetVersion(void) { return "2.0"; }

EXPORT fmi2Status fmi2Reset(void *c)
{
    if (!c) return fmi2Error;
    memset(now(c), 0, sizeof(Snapshot));
    memcpy(now(c)->guid, GUID, sizeof GUID);
    ${name}_reset(&now(c)->state);
    return fmi2OK;
}

EXPORT void *fmi2Instantiate(const char *name, fmi2Type type, const char *guid,
    const char *resources, const fmi2CallbackFunctions *callbacks, int visible, int logging)
{
    Instance *self = name ? calloc(1, sizeof(Instance) + strlen(name) + 1) : NULL;
    (void)resources, (void)visible, (void)logging;
    if (!self) return NULL;
    memcpy(self->name, name, strlen(name));
    if (callbacks) {
        self->logger = callbacks->logger;
        self->environment = callbacks->componentEnvironment;
    }
    if (type != fmi2CoSimulation || !guid || strcmp(guid, GUID)) {
        fail(self, "Expected co-simulation, and the GUID " GUID ".");
        free(self);
        return NULL;
    }
    fmi2Reset(self);
    return self;
}

EXPORT void fmi2FreeInstance(void *c) { free(c); }

EXPORT fmi2Status fmi2SetDebugLogging(void *c, int on, size_t count, const char *const kinds[])
{
    (void)on, (void)count, (void)kinds;
    return status_of(c);
}

EXPORT fmi2Status fmi2SetupExperiment(void *c, int has_tolerance, double tolerance, double start,
    int has_stop, double stop)
{
    (void)has_tolerance, (void)tolerance, (void)start, (void)has_stop, (void)stop;
    return status_of(c);
}

EXPORT fmi2Status fmi2EnterInitializationMode(void *c) { return status_of(c); }

EXPORT fmi2Status fmi2ExitInitializationMode(void *c)
{
    if (c) now(c)->is_running = 1;
    return status_of(c);
}

EXPORT fmi2Status fmi2Terminate(void *c)
{
    if (c) now(c)->is_running = 0;
    return status_of(c);
}

/* Inputs, outputs and steps. A call that fails changes nothing. */

EXPORT fmi2Status fmi2SetReal(void *c, const unsigned references[], size_t count,
    const double values[])
{
    if (!c) return fmi2Error;
    for (size_t i = 0; i < count; ++i) {
        if (references[i] >= INPUTS) return fail(c, "Only an input can be set.");
        if (!isfinite((real)values[i])) return fail(c, "Expected every input to be finite.");
    }
    for (size_t i = 0; i < count; ++i) now(c)->inputs[references[i]] = (real)values[i];
    return fmi2OK;
}

EXPORT fmi2Status fmi2GetReal(void *c, const unsigned references[], size_t count, double values[])
{
    real outputs[OUTPUTS];
    if (!c) return fmi2Error;
    ${name}_state copy = now(c)->state;
    ${name}_step(&copy, now(c)->inputs, outputs);
    for (size_t i = 0; i < count; ++i) {
        const unsigned k = references[i];
        if (k >= INPUTS + OUTPUTS) return fail(c, "No variable has this value reference.");
        values[i] = k < INPUTS ? now(c)->inputs[k] : outputs[k - INPUTS];
    }
    return fmi2OK;
}

EXPORT fmi2Status fmi2DoStep(void *c, double at, double length, int is_final)
{
    real outputs[OUTPUTS];
    const double steps = floor(length / DT + 0.5);
    /* A master may find the length as the difference of two large times. */
    const double slack = fmin(1e-6 * DT + 4 * DBL_EPSILON * (fabs(at) + length), 0.01 * DT);
    (void)is_final;
    if (!c || !now(c)->is_running) return fail(c, "Initialise the FMU before it takes a step.");
    if (!(steps >= 1 && steps < 1e15 && fabs(length - steps * DT) <= slack)) {
        return fail(c, "Expected the communication step to be a multiple of ${dt}.");
    }
    for (double k = 0; k < steps; ++k) ${name}_step(&now(c)->state, now(c)->inputs, outputs);
    return fmi2OK;
}

/* Saved states */

static fmi2Status keep(void *c, const void *snapshot, void **saved)
{
    if (!saved) return fail(c, "Expected a place for the state.");
    if (!*saved && !(*saved = malloc(sizeof(Snapshot)))) return fail(c, "Out of memory.");
    memcpy(*saved, snapshot, sizeof(Snapshot));
    return fmi2OK;
}

static int is_ours(const void *snapshot) { return snapshot && !memcmp(snapshot, GUID, sizeof GUID); }

EXPORT fmi2Status fmi2GetFMUstate(void *c, void **saved)
{
    return c ? keep(c, now(c), saved) : fmi2Error;
}

EXPORT fmi2Status fmi2SetFMUstate(void *c, void *saved)
{
    if (!c || !is_ours(saved)) return fail(c, "Expected a state of this FMU.");
    memcpy(now(c), saved, sizeof(Snapshot));
    return fmi2OK;
}

EXPORT fmi2Status fmi2FreeFMUstate(void *c, void **saved)
{
    if (saved) {
        free(*saved);
        *saved = NULL;
    }
    return status_of(c);
}

EXPORT fmi2Status fmi2SerializedFMUstateSize(void *c, void *saved, size_t *size)
{
    if (!is_ours(saved) || !size) return fail(c, "Expected a state of this FMU.");
    *size = sizeof(Snapshot);
    return fmi2OK;
}

EXPORT fmi2Status fmi2SerializeFMUstate(void *c, void *saved, char bytes[], size_t size)
{
    if (!is_ours(saved) || size < sizeof(Snapshot)) return fail(c, "Expected a state, and room.");
    memcpy(bytes, saved, sizeof(Snapshot));
    return fmi2OK;
}

EXPORT fmi2Status fmi2DeSerializeFMUstate(void *c, const char bytes[], size_t size, void **saved)
{
    if (size != sizeof(Snapshot) || !is_ours(bytes)) return fail(c, "Expected a state of this FMU.");
    if (saved) *saved = NULL;
    return keep(c, bytes, saved);
}

/* The standard wants every function to exist, even those that this FMU has no use for. */

#define NO_VARIABLES(function, type) \
    EXPORT fmi2Status function(void *c, const unsigned references[], size_t count, type values[]) \
    { \
        (void)references, (void)values; \
        return count ? fail(c, "Every variable is of type Real.") : status_of(c); \
    }

NO_VARIABLES(fmi2GetInteger, int)
NO_VARIABLES(fmi2GetBoolean, int)
NO_VARIABLES(fmi2GetString, const char *)
NO_VARIABLES(fmi2SetInteger, const int)
NO_VARIABLES(fmi2SetBoolean, const int)
NO_VARIABLES(fmi2SetString, const char *const)

#define NO_STATUS(function, type) \
    EXPORT fmi2Status function(void *c, const fmi2StatusKind kind, type *value) \
    { \
        (void)kind, (void)value; \
        return c ? fmi2Discard : fmi2Error; \
    }

NO_STATUS(fmi2GetStatus, fmi2Status)
NO_STATUS(fmi2GetRealStatus, double)
NO_STATUS(fmi2GetIntegerStatus, int)
NO_STATUS(fmi2GetBooleanStatus, int)
NO_STATUS(fmi2GetStringStatus, const char *)

#define NO_DERIVATIVES(function, type) \
    EXPORT fmi2Status function(void *c, const unsigned references[], size_t count, \
        const int orders[], type values[]) \
    { \
        (void)references, (void)count, (void)orders, (void)values; \
        return fail(c, "This FMU has no derivatives."); \
    }

NO_DERIVATIVES(fmi2SetRealInputDerivatives, const double)
NO_DERIVATIVES(fmi2GetRealOutputDerivatives, double)

EXPORT fmi2Status fmi2GetDirectionalDerivative(void *c, const unsigned unknowns[], size_t rows,
    const unsigned knowns[], size_t columns, const double direction[], double result[])
{
    (void)unknowns, (void)rows, (void)knowns, (void)columns, (void)direction, (void)result;
    return fail(c, "This FMU has no derivatives.");
}

EXPORT fmi2Status fmi2CancelStep(void *c) { return fail(c, "No step is under way."); }
