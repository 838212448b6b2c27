/* x' = A x + B u, y = C x + D u as a unit of FMI 2.0. model.h gives the sizes and the matrices.
 *
 * Value references count the inputs, the outputs, the states, their derivatives and the parameters.
 * A is block diagonal. A square matrix is stored as NX rows of the NB entries within its block.
 * Co-simulation holds the input over a step, and is then exact for any step size.
 */
#include <math.h>
#include <stdlib.h>
#include <string.h>

#include "model.h"

#if NP
#include "parameters.h"
#define OF(state, matrix) ((state)->matrices.matrix)
#else
#define OF(state, matrix) matrix
#endif

/* A tool that links the sources of several units gives each a prefix, and may say how to export. */
#if defined(FMI2_Export)
#define API FMI2_Export
#elif defined(FMI2_FUNCTION_PREFIX)
#define API
#elif defined(_WIN32)
#define API __declspec(dllexport)
#else
#define API __attribute__((visibility("default")))
#endif

#ifdef FMI2_FUNCTION_PREFIX
#define PASTE(prefix, name) prefix##name
#define EXPANDED(prefix, name) PASTE(prefix, name)
#define NAMED(name) EXPANDED(FMI2_FUNCTION_PREFIX, name)
#else
#define NAMED(name) name
#endif

enum { OK = 0, DISCARD = 2, FAILED = 3, TAYLOR_TERMS = 16 };

typedef struct {
    double u[NU], x[NX + 1], time;
#if NP
    Matrices matrices;
#endif
} State;

typedef struct {
    void (*logger)(void *environment, const char *instance, int status, const char *category,
                   const char *format, ...);
    void *(*allocate)(size_t count, size_t size);
    void (*release)(void *memory);
    void (*step_finished)(void *environment, int status);
    void *environment;
} Callbacks;

typedef struct {
    Callbacks callbacks;
    char *name;
    State state;
    double step; /* for which the next two hold; 0 at first */
    double psi[NX * NB + 1];   /* exp(A h) - I, which keeps the digits of slow poles */
    double gamma[NX * NB + 1]; /* the integral of exp(A t) over the step */
    double term[NX * NB + 1], work[NX * NB + 1];
} Unit;

typedef struct {
    int again, terminate, nominals_changed, states_changed, has_next_time;
    double next_time;
} Events;

/* Errors are reported whether or not debug logging is on. */
static void report(const Callbacks *to, const char *name, const char *function, const char *cause) {
    if (to && to->logger)
        to->logger(to->environment, name, FAILED, "logStatusError", "%s: %s", function, cause);
}

#define FAIL(cause) (report(&c->callbacks, c->name, __func__, cause), FAILED)
#define WRONG_COUNT FAIL("The number of states is not that of the model description.")

static double dot(const double *a, const double *b, int count) {
    double sum = 0;
    for (int k = 0; k < count; k++) sum += a[k] * b[k];
    return sum;
}

/* Row i of a square matrix, times a vector. */
static double row_times(const double *matrix, int i, const double *vector) {
    int first = i / NB * NB;
    return dot(matrix + (size_t)i * NB, vector + first, NX - first < NB ? NX - first : NB);
}

static double derivative(const State *s, int i) {
    return row_times(OF(s, A), i, s->x) + dot(OF(s, B) + (size_t)i * NU, s->u, NU);
}

static void multiply(const double *left, const double *right, double *product) {
    memset(product, 0, sizeof(double) * NX * NB);
    for (int i = 0; i < NX; i++)
        for (int k = 0, row = i / NB * NB; k < NB && row < NX; k++, row++)
            for (int j = 0; j < NB; j++) product[i * NB + j] += left[i * NB + k] * right[row * NB + j];
}

/* A Taylor series for a short step, which is then doubled. */
static void discretise(Unit *c, double step) {
    const double *a = OF(&c->state, A);
    double norm = 0, h = step;
    int doublings = 0;
    for (int k = 0; k < NX * NB; k++) norm += fabs(a[k]);
    for (; norm * h > 0.5; h /= 2) doublings++;
    for (int k = 0; k < NX * NB; k++) c->gamma[k] = c->term[k] = k % NB == k / NB % NB ? h : 0;
    for (int power = 2; power <= TAYLOR_TERMS; power++) {
        multiply(a, c->term, c->work);
        for (int k = 0; k < NX * NB; k++) c->gamma[k] += c->term[k] = c->work[k] * h / power;
    }
    multiply(a, c->gamma, c->psi);
    while (doublings--) {
        multiply(c->psi, c->gamma, c->work);
        for (int k = 0; k < NX * NB; k++) c->gamma[k] = 2 * c->gamma[k] + c->work[k];
        multiply(c->psi, c->psi, c->work);
        for (int k = 0; k < NX * NB; k++) c->psi[k] = 2 * c->psi[k] + c->work[k];
    }
    c->step = step;
}

static void reset(Unit *c) {
    memset(&c->state, 0, sizeof(State));
    c->step = 0;
#if NP
    memcpy(c->state.matrices.p, MIDDLE, sizeof(double) * NP);
    assemble(&c->state.matrices);
#endif
}

API const char *NAMED(fmi2GetTypesPlatform)(void) { return "default"; }
API const char *NAMED(fmi2GetVersion)(void) { return "2.0"; }

API void *NAMED(fmi2Instantiate)(const char *name, int kind, const char *guid, const char *resources,
                                 const Callbacks *callbacks, int visible, int logging) {
    Unit *c;
    if (!name) name = "";
    if (!guid || strcmp(guid, GUID)) {
        report(callbacks, name, __func__, "The GUID is not that of this unit's model description.");
        return NULL;
    }
    if (!(c = calloc(1, sizeof(Unit) + strlen(name) + 1))) {
        report(callbacks, name, __func__, "There is not enough memory.");
        return NULL;
    }
    c->name = strcpy((char *)(c + 1), name);
    if (callbacks) c->callbacks = *callbacks;
    reset(c);
    return c;
}

API void NAMED(fmi2FreeInstance)(Unit *c) { free(c); }
API int NAMED(fmi2Reset)(Unit *c) { return reset(c), OK; }
API int NAMED(fmi2SetTime)(Unit *c, double time) { return c->state.time = time, OK; }

API int NAMED(fmi2SetupExperiment)(Unit *c, int has_tolerance, double tolerance, double start,
                                   int has_stop, double stop) {
    return NAMED(fmi2SetTime)(c, start);
}

API int NAMED(fmi2GetReal)(Unit *c, const unsigned *references, size_t count, double *values) {
    const State *s = &c->state;
    for (size_t k = 0; k < count; k++) {
        size_t i = references[k];
        if (i < NU) values[k] = s->u[i];
        else if ((i -= NU) < NY)
            values[k] = dot(OF(s, C) + i * NX, s->x, NX) + dot(OF(s, D) + i * NU, s->u, NU);
        else if ((i -= NY) < NX) values[k] = s->x[i];
        else if ((i -= NX) < NX) values[k] = derivative(s, (int)i);
#if NP
        else if ((i -= NX) < NP) values[k] = s->matrices.p[i];
#endif
        else return FAIL("A value reference is not that of any variable.");
    }
    return OK;
}

API int NAMED(fmi2SetReal)(Unit *c, const unsigned *references, size_t count, const double *values) {
    for (size_t k = 0; k < count; k++) {
        size_t i = references[k];
        if (i < NU) c->state.u[i] = values[k];
        else if (i >= NU + NY && i < NU + NY + NX) c->state.x[i - NU - NY] = values[k];
#if NP
        else if ((i -= NU + NY + 2 * NX) < NP) {
            if (!(values[k] >= LOW[i] && values[k] <= HIGH[i]))
                return FAIL("A parameter is outside its range.");
            c->state.matrices.p[i] = values[k], c->step = 0;
            if (!assemble(&c->state.matrices)) return FAIL("The model is singular at these values.");
        }
#endif
        else return FAIL("Only inputs, states and parameters can be set.");
    }
    return OK;
}

API int NAMED(fmi2GetFMUstate)(Unit *c, State **saved) {
    if (!*saved && !(*saved = malloc(sizeof(State)))) return FAIL("There is not enough memory.");
    return **saved = c->state, OK;
}

API int NAMED(fmi2SetFMUstate)(Unit *c, const State *saved) {
    if (NP) c->step = 0;
    return c->state = *saved, OK;
}

API int NAMED(fmi2FreeFMUstate)(Unit *c, State **saved) { return free(*saved), *saved = NULL, OK; }

API int NAMED(fmi2NewDiscreteStates)(Unit *c, Events *events) {
    return memset(events, 0, sizeof(Events)), OK;
}

API int NAMED(fmi2CompletedIntegratorStep)(Unit *c, int final, int *event, int *terminate) {
    return *event = *terminate = 0, OK;
}

API int NAMED(fmi2SetContinuousStates)(Unit *c, const double *x, size_t count) {
    return count == NX ? (memcpy(c->state.x, x, sizeof(double) * NX), OK) : WRONG_COUNT;
}

API int NAMED(fmi2GetContinuousStates)(Unit *c, double *x, size_t count) {
    return count == NX ? (memcpy(x, c->state.x, sizeof(double) * NX), OK) : WRONG_COUNT;
}

API int NAMED(fmi2GetDerivatives)(Unit *c, double *rates, size_t count) {
    if (count != NX) return WRONG_COUNT;
    for (int i = 0; i < NX; i++) rates[i] = derivative(&c->state, i);
    return OK;
}

API int NAMED(fmi2GetNominalsOfContinuousStates)(Unit *c, double *nominals, size_t count) {
    for (size_t k = 0; k < count; k++) nominals[k] = NOMINAL;
    return OK;
}

API int NAMED(fmi2DoStep)(Unit *c, double time, double step, int final) {
    double load[NX + 1], change[NX + 1], *x = c->state.x;
    if (!(step >= 0 && step < INFINITY)) return FAIL("The step must be finite and not negative.");
    /* A master's steps are differences of times, and so vary in their last digits. */
    if (fabs(step - c->step) > 1e-10 * step) discretise(c, step);
    for (int i = 0; i < NX; i++)
        load[i] = dot(OF(&c->state, B) + (size_t)i * NU, c->state.u, NU);
    for (int i = 0; i < NX; i++)
        change[i] = row_times(c->psi, i, x) + row_times(c->gamma, i, load);
    for (int i = 0; i < NX; i++) x[i] += change[i];
    return NAMED(fmi2SetTime)(c, time + step);
}

/* The standard wants every function to exist. These have nothing to do, or nothing to act on. */
#define IDLE(name) API int NAMED(name)(Unit *c) { return OK; }
#define NO_VARIABLES(name) \
    API int NAMED(name)(Unit *c, const unsigned *references, size_t count) { \
        return count ? FAIL("The unit has only real variables.") : OK; \
    }
#define UNSUPPORTED(name) API int NAMED(name)(Unit *c) { return FAIL("It is not supported."); }
#define NO_STATUS(name) API int NAMED(name)(Unit *c) { return DISCARD; }

IDLE(fmi2SetDebugLogging) IDLE(fmi2EnterInitializationMode) IDLE(fmi2ExitInitializationMode)
IDLE(fmi2Terminate) IDLE(fmi2EnterEventMode) IDLE(fmi2EnterContinuousTimeMode)
IDLE(fmi2GetEventIndicators)
NO_VARIABLES(fmi2GetInteger) NO_VARIABLES(fmi2GetBoolean) NO_VARIABLES(fmi2GetString)
NO_VARIABLES(fmi2SetInteger) NO_VARIABLES(fmi2SetBoolean) NO_VARIABLES(fmi2SetString)
UNSUPPORTED(fmi2SerializedFMUstateSize) UNSUPPORTED(fmi2SerializeFMUstate)
UNSUPPORTED(fmi2DeSerializeFMUstate) UNSUPPORTED(fmi2GetDirectionalDerivative)
UNSUPPORTED(fmi2SetRealInputDerivatives) UNSUPPORTED(fmi2GetRealOutputDerivatives)
UNSUPPORTED(fmi2CancelStep) NO_STATUS(fmi2GetStatus) NO_STATUS(fmi2GetRealStatus)
NO_STATUS(fmi2GetIntegerStatus) NO_STATUS(fmi2GetBooleanStatus)
NO_STATUS(fmi2GetStringStatus)
