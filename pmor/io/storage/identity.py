"""Whether a checkpoint belongs to the problem at hand."""

from collections.abc import Sequence

import numpy as np

from pmor.backends.backend import Backend
from pmor.backends.journal import Question, Sample, Saved
from pmor.methods.settings import Settings
from pmor.model.matrix import Array
from pmor.model.parameters import Ranges

# An iteration must resume with the same values of these. The adaptive method can reuse its solves with any.
_PATH_SETTINGS = ("order", "projection", "seed", "samples", "rank_tol", "dominance", "shifts")
# A direct solve leaves a backward error of some 1e-16, and H a relative one that grows with the condition of K.
_BACKWARD_ERROR, _VALUE_ERROR = 1e-13, 1e-10
_FRESH_SOLVES = 3


def problem_identity(backend: Backend, ranges: Ranges) -> dict[str, str]:
    system = backend.given
    return {
        "matrices": backend.fingerprint.exact,
        "sizes": str((system.order, system.inputs, system.outputs)),
        "coefficients": str({role: [str(c) for c, _ in terms] for role, terms in system.sums.items()}),
        "constants": str(sorted(system.constants.items())),
        "band": str(backend.band.as_asked.intervals),
        "parameters": str(sorted(ranges.ends.items())),
    }


def identity(backend: Backend, settings: Settings, ranges: Ranges) -> dict[str, str]:
    """Of the problem, and of the settings that steer an iteration."""
    names = () if settings.method == "adaptive" else _PATH_SETTINGS
    steering = {name: str(getattr(settings, name)) for name in ("method", *names)}
    return problem_identity(backend, ranges) | steering


def differences(saved: dict[str, str], today: dict[str, str]) -> list[str]:
    """What a checkpoint may not differ in, and does. The adaptive method can take the solves of any other."""
    free = ("error", "method", *_PATH_SETTINGS) if today["method"] == "adaptive" else ("error",)
    return [name for name in saved if name not in free and saved[name] != today.get(name)]


def solves_hold(backend: Backend, solves: Sequence[Saved], samples: Sequence[Sample]) -> bool:
    """Whether stored results satisfy today's equations to rounding. False if nothing is stored.

    Each of the `solves` stores K^-1 B. If there are none, a few of the `samples` of H are computed again.
    """
    if checkable := [(saved, saved.sample) for saved in solves if saved.sample]:
        checks = ((sample, *backend.recheck(saved, sample)) for saved, sample in checkable)
        return all(error <= _BACKWARD_ERROR and _agree(sample, value, 0.0) for sample, error, value in checks)
    by_size = sorted(samples, key=lambda sample: abs(sample.point))
    chosen = [by_size[row] for row in np.linspace(0, len(samples) - 1, min(_FRESH_SOLVES, len(samples))).astype(int)]
    fresh = backend.solve([Question(sample.point) for sample in chosen])
    pairs = zip(chosen, fresh, strict=True)
    return bool(chosen) and all(_agree(old, new.value, old.uncertainty + new.uncertainty) for old, new in pairs)


def _agree(sample: Sample, value: Array, uncertainty: float) -> bool:
    """An uncertainty is known only to a factor of ten."""
    return bool(np.linalg.norm(value - sample.value) <= _VALUE_ERROR * np.linalg.norm(value) + 10 * uncertainty)
