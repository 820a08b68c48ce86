/* The interface of FMI 2.0, in plain C types, so that it needs no header. */
/* A shared library has the plain names. FMI 2 has no way to ask for them, so the ways of the usual tools all work. */
#if defined FMI2_OVERRIDE_FUNCTION_PREFIX || defined FMI3_OVERRIDE_FUNCTION_PREFIX || defined DISABLE_PREFIX
#define NAME(name) fmi2##name
#else
#define NAME(name) JOIN(FMI2_FUNCTION_PREFIX, fmi2##name)
#endif
#define FUNCTION(name) EXPORTED int NAME(name)
#define NOTHING_TO_DO(name) FUNCTION(name)(Model *m) { return OK; }
#define UNSUPPORTED(name) FUNCTION(name)(Model *m) { return unsupported(m); }
#define NO_VARIABLES(type) \
    FUNCTION(Get##type)(Model *m, const unsigned *references, size_t count, void *values) { return none(m, count); } \
    FUNCTION(Set##type)(Model *m, const unsigned *references, size_t count, const void *values) { return none(m, count); }

typedef void (*Logger)(void *environment, const char *name, int status, const char *category, const char *format, ...);
typedef struct {
    Logger logger;
    void (*allocate)(void), (*release)(void), (*step_finished)(void);
    void *environment;
} Callbacks;
typedef struct {
    int needs_iteration, terminates, nominals_changed, states_changed, has_next_event;
    double next_event;
} Events;
enum { LAST_TIME = 2, TERMINATED }; /* the kinds of status that are known here */

static int no_status(const Model *m) { return tell(m, DISCARD, "this status is not available"); }

static void log_message(const Model *m, int status, const char *message) {
    ((Logger)m->logger)(m->environment, m->name, status, categories[status], message);
}

EXPORTED const char *NAME(GetTypesPlatform)(void) { return "default"; }
EXPORTED const char *NAME(GetVersion)(void) { return "2.0"; }
EXPORTED void *NAME(Instantiate)(const char *name, int type, const char *token, const char *resources,
                                 const Callbacks *calls, int is_visible, int logs) {
    return new_model(name, token, logs, log_message, calls ? (void (*)(void))calls->logger : NULL, calls ? calls->environment : NULL);
}
EXPORTED void NAME(FreeInstance)(Model *m) { free(m); }

FUNCTION(SetDebugLogging)(Model *m, int logs, size_t count, const char *const *names) { return set_logging(m, logs, count, names); }
FUNCTION(SetupExperiment)(Model *m, int has_tolerance, double tolerance, double time, int has_stop, double stop) {
    return m->now.values[TIME] = time, OK;
}
FUNCTION(ExitInitializationMode)(Model *m) { return start(m); }
FUNCTION(Reset)(Model *m) { return reset(m), OK; }
FUNCTION(GetReal)(Model *m, const unsigned *at, size_t count, double *values) { return get_values(m, at, count, values); }
FUNCTION(SetReal)(Model *m, const unsigned *at, size_t count, const double *values) { return set_values(m, at, count, values); }
FUNCTION(GetFMUstate)(Model *m, void **snapshot) { return save(m, snapshot); }
FUNCTION(SetFMUstate)(Model *m, void *snapshot) { return restore(m, snapshot); }
FUNCTION(FreeFMUstate)(Model *m, void **snapshot) { return forget(snapshot); }

FUNCTION(NewDiscreteStates)(Model *m, Events *events) { return memset(events, 0, sizeof *events), OK; }
FUNCTION(CompletedIntegratorStep)(Model *m, int is_final, int *has_event, int *terminates) { return *has_event = *terminates = 0, OK; }
FUNCTION(SetTime)(Model *m, double time) { return m->now.values[TIME] = time, OK; }
FUNCTION(SetContinuousStates)(Model *m, const double *x, size_t count) { return set_states(m, x, count); }
FUNCTION(GetContinuousStates)(Model *m, double *x, size_t count) { return get_states(m, STATES, x, count); }
FUNCTION(GetDerivatives)(Model *m, double *rates, size_t count) { return get_states(m, RATES, rates, count); }
FUNCTION(GetNominalsOfContinuousStates)(Model *m, double *sizes, size_t count) { return get_nominals(sizes, count); }
FUNCTION(GetEventIndicators)(Model *m, double *indicators, size_t count) { return OK; }

FUNCTION(DoStep)(Model *m, double time, double step, int is_final) { return do_step(m, time, step); }
FUNCTION(GetRealStatus)(Model *m, int kind, double *time) { return kind == LAST_TIME ? (*time = m->now.values[TIME], OK) : no_status(m); }
FUNCTION(GetBooleanStatus)(Model *m, int kind, int *has_ended) { return kind == TERMINATED ? (*has_ended = 0, OK) : no_status(m); }
FUNCTION(GetStatus)(Model *m, int kind, int *status) { return no_status(m); }
FUNCTION(GetIntegerStatus)(Model *m, int kind, int *value) { return no_status(m); }
FUNCTION(GetStringStatus)(Model *m, int kind, const char **text) { return no_status(m); }

NOTHING_TO_DO(EnterInitializationMode) NOTHING_TO_DO(Terminate) NOTHING_TO_DO(EnterEventMode)
NOTHING_TO_DO(EnterContinuousTimeMode)
NO_VARIABLES(Integer) NO_VARIABLES(Boolean) NO_VARIABLES(String)
UNSUPPORTED(SerializedFMUstateSize) UNSUPPORTED(SerializeFMUstate) UNSUPPORTED(DeSerializeFMUstate)
UNSUPPORTED(GetDirectionalDerivative) UNSUPPORTED(SetRealInputDerivatives) UNSUPPORTED(GetRealOutputDerivatives)
UNSUPPORTED(CancelStep)
