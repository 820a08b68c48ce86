/* The interface of FMI 3.0, in plain C types, so that it needs no header. */
#include <stdbool.h>

#ifndef FMI3_OVERRIDE_FUNCTION_PREFIX
#define NAME(name) JOIN(FMI3_FUNCTION_PREFIX, fmi3##name)
#elif defined FMI3_ACTUAL_FUNCTION_PREFIX
#define NAME(name) JOIN(FMI3_ACTUAL_FUNCTION_PREFIX, fmi3##name)
#else
#define NAME(name) fmi3##name
#endif
#define FUNCTION(name) EXPORTED int NAME(name)
#define NOTHING_TO_DO(name) FUNCTION(name)(Model *m) { return OK; }
#define UNSUPPORTED(name) FUNCTION(name)(Model *m) { return unsupported(m); }
#define NO_VARIABLES(type) \
    FUNCTION(Get##type)(Model *m, const unsigned *references, size_t count) { return none(m, count); } \
    FUNCTION(Set##type)(Model *m, const unsigned *references, size_t count) { return none(m, count); }

typedef void (*Logger)(void *environment, int status, const char *category, const char *message);

static void log_message(const Model *m, int status, const char *message) {
    ((Logger)m->logger)(m->environment, status, categories[status], message);
}

EXPORTED const char *NAME(GetVersion)(void) { return "3.0"; }
EXPORTED void *NAME(InstantiateModelExchange)(const char *name, const char *token, const char *resources,
                                              bool is_visible, bool logs, void *environment, Logger logger) {
    return new_model(name, token, logs, log_message, (void (*)(void))logger, environment);
}
EXPORTED void *NAME(InstantiateCoSimulation)(const char *name, const char *token, const char *resources, bool is_visible,
                                             bool logs, bool uses_events, bool may_return_early, const unsigned *watched,
                                             size_t count, void *environment, Logger logger, void (*update)(void)) {
    return new_model(name, token, logs, log_message, (void (*)(void))logger, environment);
}
EXPORTED void *NAME(InstantiateScheduledExecution)(void) { return NULL; }
EXPORTED void NAME(FreeInstance)(Model *m) { free(m); }

FUNCTION(SetDebugLogging)(Model *m, bool logs, size_t count, const char *const *names) { return set_logging(m, logs, count, names); }
FUNCTION(EnterInitializationMode)(Model *m, bool has_tolerance, double tolerance, double time, bool has_stop, double stop) {
    return m->now.values[TIME] = time, OK;
}
FUNCTION(ExitInitializationMode)(Model *m) { return start(m); }
FUNCTION(Reset)(Model *m) { return reset(m), OK; }
FUNCTION(GetFloat64)(Model *m, const unsigned *at, size_t count, double *values, size_t size) {
    return size == count ? get_values(m, at, count, values) : tell(m, FAILURE, "all variables are scalars");
}
FUNCTION(SetFloat64)(Model *m, const unsigned *at, size_t count, const double *values, size_t size) {
    return size == count ? set_values(m, at, count, values) : tell(m, FAILURE, "all variables are scalars");
}
FUNCTION(GetFMUState)(Model *m, void **snapshot) { return save(m, snapshot); }
FUNCTION(SetFMUState)(Model *m, void *snapshot) { return restore(m, snapshot); }
FUNCTION(FreeFMUState)(Model *m, void **snapshot) { return forget(snapshot); }

FUNCTION(UpdateDiscreteStates)(Model *m, bool *needs_iteration, bool *terminates, bool *nominals_changed,
                               bool *states_changed, bool *has_next_event, double *next_event) {
    *needs_iteration = *terminates = *nominals_changed = *states_changed = *has_next_event = false;
    return *next_event = 0, OK;
}
FUNCTION(CompletedIntegratorStep)(Model *m, bool is_final, bool *has_event, bool *terminates) { return *has_event = *terminates = false, OK; }
FUNCTION(SetTime)(Model *m, double time) { return m->now.values[TIME] = time, OK; }
FUNCTION(SetContinuousStates)(Model *m, const double *x, size_t count) { return set_states(m, x, count); }
FUNCTION(GetContinuousStates)(Model *m, double *x, size_t count) { return get_states(m, STATES, x, count); }
FUNCTION(GetContinuousStateDerivatives)(Model *m, double *rates, size_t count) { return get_states(m, RATES, rates, count); }
FUNCTION(GetNominalsOfContinuousStates)(Model *m, double *sizes, size_t count) { return get_nominals(sizes, count); }
FUNCTION(GetEventIndicators)(Model *m, double *indicators, size_t count) { return OK; }
FUNCTION(GetNumberOfEventIndicators)(Model *m, size_t *count) { return *count = 0, OK; }
FUNCTION(GetNumberOfContinuousStates)(Model *m, size_t *count) { return *count = NX, OK; }

FUNCTION(DoStep)(Model *m, double time, double step, bool is_final, bool *has_event, bool *terminates,
                 bool *returned_early, double *reached) {
    const int status = do_step(m, time, step);
    *has_event = *terminates = *returned_early = false, *reached = m->now.values[TIME];
    return status;
}

NOTHING_TO_DO(Terminate) NOTHING_TO_DO(EnterEventMode) NOTHING_TO_DO(EnterContinuousTimeMode)
NOTHING_TO_DO(EnterStepMode) NOTHING_TO_DO(EvaluateDiscreteStates)
NO_VARIABLES(Float32) NO_VARIABLES(Boolean) NO_VARIABLES(String) NO_VARIABLES(Binary) NO_VARIABLES(Clock)
NO_VARIABLES(Int8) NO_VARIABLES(Int16) NO_VARIABLES(Int32) NO_VARIABLES(Int64)
NO_VARIABLES(UInt8) NO_VARIABLES(UInt16) NO_VARIABLES(UInt32) NO_VARIABLES(UInt64)
UNSUPPORTED(GetNumberOfVariableDependencies) UNSUPPORTED(GetVariableDependencies)
UNSUPPORTED(SerializedFMUStateSize) UNSUPPORTED(SerializeFMUState) UNSUPPORTED(DeserializeFMUState)
UNSUPPORTED(GetDirectionalDerivative) UNSUPPORTED(GetAdjointDerivative) UNSUPPORTED(GetOutputDerivatives)
UNSUPPORTED(EnterConfigurationMode) UNSUPPORTED(ExitConfigurationMode) UNSUPPORTED(ActivateModelPartition)
UNSUPPORTED(GetIntervalDecimal) UNSUPPORTED(GetIntervalFraction) UNSUPPORTED(GetShiftDecimal) UNSUPPORTED(GetShiftFraction)
UNSUPPORTED(SetIntervalDecimal) UNSUPPORTED(SetIntervalFraction) UNSUPPORTED(SetShiftDecimal) UNSUPPORTED(SetShiftFraction)
