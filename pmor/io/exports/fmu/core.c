/* x' = A x + B u, y = C x + D u, for both versions of FMI. Matrices are stored by rows. */
#include <float.h>
#include <stddef.h>
#include <stdlib.h>
#include <string.h>

#define JOINED(a, b) a##b
#define JOIN(a, b) JOINED(a, b)
#if defined _WIN32 || defined __CYGWIN__
#define EXPORTED __declspec(dllexport)
#else
#define EXPORTED
#endif

enum { OK, WARNING, DISCARD, FAILURE };
/* The log category of each status. */
static const char *const categories[] = {NULL, "logStatusWarning", "logStatusDiscard", "logStatusError"};
/* Where each kind of variable starts among the value references. */
enum { INPUTS = NP, OUTPUTS = INPUTS + NU, STATES = OUTPUTS + NY, RATES = STATES + NX, TIME = RATES + NX, VALUES };

typedef struct {
    double values[VALUES];
    int is_running;
} Snapshot;

typedef struct Model {
    Snapshot now;
    int is_assembled, is_evaluated;
    double step; /* that of `advance`, or 0 */
    double A[NX * NX], B[NX * NU], C[NY * NX], D[NY * NU];
    double advance[NX * NX]; /* the integral of exp(A t) over a step, which maps x' to the change of x */
    double work[2][NX * NX], F[NY * NX];
    void (*log)(const struct Model *, int status, const char *message);
    void (*logger)(void);
    void *environment;
    char name[128];
    int logs[FAILURE + 1]; /* by status */
} Model;

static int tell(const Model *model, int status, const char *message) {
    if (model && model->logger && model->logs[status]) model->log(model, status, message);
    return status;
}

/* Without names, for all categories. */
static int set_logging(Model *model, int is_on, size_t count, const char *const *names) {
    size_t known = 0;
    for (int status = WARNING; status <= FAILURE; status++) {
        if (!count) model->logs[status] = is_on;
        for (size_t j = 0; j < count; j++)
            if (!strcmp(names[j], categories[status])) model->logs[status] = is_on, known++;
    }
    return known == count ? OK : tell(model, FAILURE, "a log category is unknown");
}

static void reset(Model *model) {
    memset(&model->now, 0, sizeof model->now);
    memcpy(model->now.values, nominal, NP * sizeof(double));
    model->is_assembled = model->is_evaluated = 0;
}

static Model *new_model(const char *name, const char *token, int logs, void (*log)(const Model *, int, const char *),
                        void (*logger)(void), void *environment) {
    Model *model = calloc(1, sizeof *model);
    if (!model) return NULL;
    model->log = log, model->logger = logger, model->environment = environment;
    strncpy(model->name, name ? name : "", sizeof model->name - 1);
    set_logging(model, logs, 0, NULL);
    reset(model);
    if (token && !strcmp(token, TOKEN)) return model;
    tell(model, FAILURE, "this binary belongs to another model description");
    free(model);
    return NULL;
}

/* target += factor * source */
static void accumulate(double *target, double factor, const double *source, int count) {
    if (factor != 0)
        for (int j = 0; j < count; j++) target[j] += factor * source[j];
}

static void swap_rows(double *matrix, int width, int a, int b) {
    for (int j = 0; j < width; j++) {
        double kept = matrix[a * width + j];
        matrix[a * width + j] = matrix[b * width + j], matrix[b * width + j] = kept;
    }
}

/* Replace A and B by E^-1 A and E^-1 B, by Gaussian elimination. */
static void divide(double *E, double *A, double *B) {
    for (int k = 0; k < NX; k++) {
        int pivot = k;
        for (int i = k; i < NX; i++)
            if (fabs(E[i * NX + k]) > fabs(E[pivot * NX + k])) pivot = i;
        swap_rows(E, NX, k, pivot), swap_rows(A, NX, k, pivot), swap_rows(B, NU, k, pivot);
        for (int i = k + 1; i < NX; i++) {
            double factor = -E[i * NX + k] / E[k * NX + k];
            accumulate(E + i * NX, factor, E + k * NX, NX);
            accumulate(A + i * NX, factor, A + k * NX, NX), accumulate(B + i * NU, factor, B + k * NU, NU);
        }
    }
    for (int k = NX - 1; k >= 0; k--) {
        for (int j = 0; j < NX; j++) A[k * NX + j] /= E[k * NX + k];
        for (int j = 0; j < NU; j++) B[k * NU + j] /= E[k * NX + k];
        for (int i = 0; i < k; i++) {
            accumulate(A + i * NX, -E[i * NX + k], A + k * NX, NX);
            accumulate(B + i * NU, -E[i * NX + k], B + k * NU, NU);
        }
    }
}

static int are_finite(const double *values, int count) {
    for (int j = 0; j < count; j++)
        if (!isfinite(values[j])) return 0;
    return 1;
}

static int make_assembled(Model *m) {
    if (m->is_assembled) return OK;
    memset(m->A, 0, offsetof(Model, log) - offsetof(Model, A));
    assemble(m->now.values, m->work[0], m->A, m->B, m->C, m->F, m->D);
    if (HAS_E) divide(m->work[0], m->A, m->B);
    for (int i = 0; i < NY; i++)
        for (int k = 0; k < NX; k++) {
            accumulate(m->C + i * NX, m->F[i * NX + k], m->A + k * NX, NX);
            accumulate(m->D + i * NU, m->F[i * NX + k], m->B + k * NU, NU);
        }
    if (!(are_finite(m->A, NX * NX) && are_finite(m->B, NX * NU) && are_finite(m->C, NY * NX) && are_finite(m->D, NY * NU)))
        return tell(m, FAILURE, "the model is not finite at these values of its parameters");
    m->is_assembled = 1, m->is_evaluated = 0, m->step = 0;
    return OK;
}

static double dot(const double *a, const double *b, int count) {
    double sum = 0;
    for (int j = 0; j < count; j++) sum += a[j] * b[j];
    return sum;
}

/* target += matrix * vector, for a matrix with the blocks of A. */
static void add_by_blocks(double *target, const double *matrix, const double *vector) {
    for (int block = 0; block < BLOCKS; block++)
        for (int first = block_ends[block], i = first; i < block_ends[block + 1]; i++)
            target[i] += dot(matrix + i * NX + first, vector + first, block_ends[block + 1] - first);
}

static int make_evaluated(Model *m) {
    double *v = m->now.values;
    if (make_assembled(m)) return FAILURE;
    if (m->is_evaluated) return OK;
    for (int i = 0; i < NX; i++) v[RATES + i] = dot(m->B + i * NU, v + INPUTS, NU);
    add_by_blocks(v + RATES, m->A, v + STATES);
    for (int i = 0; i < NY; i++) v[OUTPUTS + i] = dot(m->C + i * NX, v + STATES, NX) + dot(m->D + i * NU, v + INPUTS, NU);
    m->is_evaluated = 1;
    return OK;
}

/* product = factor * a * b, for n x n blocks of NX x NX matrices. */
static void multiply(double *product, double factor, const double *a, const double *b, int n) {
    for (int i = 0; i < n; i++) {
        memset(product + i * NX, 0, n * sizeof(double));
        for (int k = 0; k < n; k++) accumulate(product + i * NX, factor * a[i * NX + k], b + k * NX, n);
    }
}

/* M = 2 M + growth * M. If growth is exp(A h) - I, this doubles the step of both it and its integral. */
static void double_step(double *M, const double *growth, double *spare, int n) {
    multiply(spare, 1, growth, M, n);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++) M[i * NX + j] = 2 * M[i * NX + j] + spare[i * NX + j];
}

/* A Taylor series on a short step, which is then doubled. Leaving the identity out keeps slow modes accurate. */
static void integrate_block(Model *m, int first, int n, double step) {
    const int corner = first * NX + first;
    double *A = m->A + corner, *G = m->advance + corner, *growth = m->work[0], *spare = m->work[1], norm = 0;
    int doublings = 0;
    for (int i = 0; i < n; i++) {
        double sum = 0;
        for (int j = 0; j < n; j++) sum += fabs(A[i * NX + j]);
        norm = fmax(norm, sum);
        memset(G + i * NX, 0, n * sizeof(double));
    }
    for (; norm * step > 0.25; doublings++) step /= 2;
    for (int term = 12; term > 0; term--) {
        multiply(spare, step / (term + 1), A, G, n);
        for (int i = 0; i < n; i++)
            for (int j = 0; j < n; j++) G[i * NX + j] = spare[i * NX + j] + (i == j) * step;
    }
    multiply(growth, 1, A, G, n);
    for (; doublings > 0; doublings--) double_step(G, growth, spare, n), double_step(growth, growth, spare, n);
}

/* Exact for inputs that are constant over the step. */
static int do_step(Model *m, double time, double step) {
    if (!(step >= 0 && isfinite(step))) return tell(m, FAILURE, "the step is negative or not finite");
    if (make_evaluated(m)) return FAILURE;
    /* Steps that are differences of times vary in their last digits. */
    if (step > 0 && !(fabs(step - m->step) <= fmin(4 * DBL_EPSILON * (fabs(time) + step), 1e-9 * step))) {
        for (int b = 0; b < BLOCKS; b++) integrate_block(m, block_ends[b], block_ends[b + 1] - block_ends[b], step);
        m->step = step;
    }
    if (step > 0) add_by_blocks(m->now.values + STATES, m->advance, m->now.values + RATES);
    m->now.values[TIME] = time + step, m->is_evaluated = 0;
    return are_finite(m->now.values + STATES, NX) ? OK : tell(m, FAILURE, "a state is not finite");
}

static int start(Model *m) {
    m->now.is_running = 1;
    if (make_assembled(m)) return FAILURE;
    for (int j = 0; j < NP; j++)
        if (m->now.values[j] < lowest[j] || m->now.values[j] > highest[j])
            return tell(m, WARNING, "a parameter is outside the range that the model was built for");
    return OK;
}

static int get_values(Model *m, const unsigned *references, size_t count, double *values) {
    for (size_t j = 0; j < count; j++) {
        if (references[j] >= VALUES) return tell(m, FAILURE, "no variable has this value reference");
        if (references[j] >= OUTPUTS && make_evaluated(m)) return FAILURE;
        values[j] = m->now.values[references[j]];
    }
    return OK;
}

static int set_values(Model *m, const unsigned *references, size_t count, const double *values) {
    for (size_t j = 0; j < count; j++) {
        const unsigned at = references[j];
        if (at >= RATES || (at >= OUTPUTS && at < STATES)) return tell(m, FAILURE, "this variable cannot be set");
        if (m->now.values[at] == values[j]) continue;
        if (at < INPUTS && m->now.is_running) return tell(m, FAILURE, "parameters are fixed after initialisation");
        m->now.values[at] = values[j], m->is_evaluated = 0, m->is_assembled &= at >= INPUTS;
    }
    return OK;
}

static int get_states(Model *m, int first, double *values, size_t count) {
    if (count != NX) return tell(m, FAILURE, "the model has another number of states");
    if (first == RATES && make_evaluated(m)) return FAILURE;
    memcpy(values, m->now.values + first, NX * sizeof(double));
    return OK;
}

static int set_states(Model *m, const double *values, size_t count) {
    if (count != NX) return tell(m, FAILURE, "the model has another number of states");
    memcpy(m->now.values + STATES, values, NX * sizeof(double));
    m->is_evaluated = 0;
    return OK;
}

static int get_nominals(double *values, size_t count) {
    for (size_t j = 0; j < count; j++) values[j] = 1;
    return OK;
}

static int save(Model *m, void **snapshot) {
    if (!*snapshot && !(*snapshot = malloc(sizeof(Snapshot)))) return tell(m, FAILURE, "no memory is left");
    *(Snapshot *)*snapshot = m->now;
    return OK;
}

static int restore(Model *m, const Snapshot *snapshot) {
    m->is_assembled &= !memcmp(m->now.values, snapshot->values, NP * sizeof(double));
    m->now = *snapshot, m->is_evaluated = 0;
    return OK;
}

static int forget(void **snapshot) {
    if (snapshot) free(*snapshot), *snapshot = NULL;
    return OK;
}

static int unsupported(const Model *m) { return tell(m, FAILURE, "this FMU does not have that function"); }
static int none(const Model *m, size_t count) { return count ? tell(m, FAILURE, "all variables are real") : OK; }
