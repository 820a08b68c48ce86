"""The response in time: from the modes of a rational model if they reproduce H, else by convolution quadrature.

The quadrature rests on the three-stage Radau IIA method (order 5).
It needs H only at points of the right half-plane, so delays and fractional terms need no special care.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmor.analysis.contour import singular_coefficient
from pmor.analysis.modal_response import modes_of
from pmor.analysis.resonances import find_resonances
from pmor.analysis.response import norms
from pmor.analysis.stability import UNSTABLE, stability
from pmor.errors import InputError, SolverError
from pmor.model.band import Band
from pmor.model.matrix import Array
from pmor.model.system import System, is_real

_NODES = np.array([(4 - 6**0.5) / 10, (4 + 6**0.5) / 10, 1.0])
_POWERS = np.arange(1, 4)
# Collocation at the nodes defines the Butcher matrix.
_INVERSE = np.linalg.inv((_NODES[:, None] ** _POWERS / _POWERS) @ np.linalg.inv(_NODES[:, None] ** (_POWERS - 1)))
_ALIASING = 1e-11
_MOST_STEPS = 1 << 17
TOLERANCE = 1e-5
# The modes must give H this accurately, up to this many times the highest frequency that the outputs can show.
_EXACT, _BEYOND = 1e-7, 100
_REMEDY = "unless the full model is unstable too, reduce it again with --tol and --stability require"

Signal = Callable[[Array], Array]
"""Maps times to inputs, as times x inputs x cases."""


@dataclass(frozen=True, eq=False)
class TimeResponse:
    times: Array
    outputs: Array
    """Times x outputs x inputs for a step or an impulse; times x outputs for a table."""
    error: float
    """Relative to the largest value: the error of H as a sum of modes, or the change from halving the step."""
    warnings: tuple[str, ...]


def simulate(
    model: System, band: Band, duration: float, excitation: str | tuple[Array, Array], points: int
) -> TimeResponse:
    """Start from rest. `excitation` is 'step', 'impulse' or (times, inputs), joined by straight lines."""
    if not 0 < duration < np.inf or not 2 <= points <= _MOST_STEPS // 4:
        raise InputError(f"give a positive duration, and from 2 to {_MOST_STEPS // 4} points")
    _require_causal(model, band, duration)
    signal, finest = _signal(excitation, model.inputs)
    impulse = isinstance(excitation, str) and excitation == "impulse"
    verdict = stability(model, band)
    unstable = f"the model is unstable: {verdict.grounds}"
    warnings = [f"{unstable}; {_REMEDY}"] if verdict.verdict == UNSTABLE else []
    if verdict.growth * duration > 600:
        raise InputError(f"{unstable}, and its response overflows; {_REMEDY}; if it is, shorten the duration")
    top = max(band.high, points / duration)
    direct = _limit(model.response(top * np.array([1e10, 1e14])).real)
    if impulse and direct.any():
        warnings.append("the Dirac impulse that passes straight through the model is left out")

    def transfer(s: Array) -> Array:
        values = model.response(s)
        return s[:, None, None] * (values - np.nan_to_num(direct)) if impulse else values

    times, modes = np.linspace(0, duration, points), modes_of(model, band.centre, top, direct)
    modes = modes.differentiated() if modes and impulse else modes
    if modes and (error := modes.miss(transfer, 1 / duration, _BEYOND * max(top, 1 / finest))) <= _EXACT:
        outputs = modes.simulate(signal, times, np.zeros(1) if isinstance(excitation, str) else np.array(excitation[0]))
    else:
        start = (_limit(transfer(top * np.array([1e5, 1e7 + 0j])).real) if impulse else direct) @ signal(np.zeros(1))
        fastest = max(_fastest_ringing(model, band), 1 / finest)
        outputs, error = _by_quadrature(transfer, signal, times, fastest, verdict.growth, warnings)
        outputs = np.concatenate([start, outputs])
    return TimeResponse(times, outputs if isinstance(excitation, str) else outputs[..., 0], error, tuple(warnings))


def _fastest_ringing(model: System, band: Band) -> float:
    poles = find_resonances(model, band, 400).poles
    return float(abs(poles.imag[(abs(poles.real) < 0.3 * abs(poles)) & (abs(poles) < 1.5 * band.high)]).max(initial=0))


def _by_quadrature(
    transfer: Callable[[Array], Array], signal: Signal, times: Array, fastest: float, growth: float, warnings: list[str]
) -> tuple[Array, float]:
    """The outputs after the first time, and their error. The step is halved until they settle."""
    duration, intervals = times[-1], len(times) - 1
    # Steps that are too long damp a resonance away, and two such runs would agree.
    stride = int(np.clip(np.ceil(duration * fastest / intervals), 1, _MOST_STEPS // 2 // intervals))
    if stride * intervals < duration * fastest:
        warnings.append("the duration is too long to resolve the fastest oscillation or input; shorten it")
    previous, error = None, np.inf
    while error > TOLERANCE and stride * intervals <= _MOST_STEPS:
        outputs = _convolve(transfer, signal, duration, stride * intervals, growth)[stride - 1 :: stride]
        if not np.isfinite(outputs).all():
            raise SolverError("H is not finite at points that the quadrature needs; try another duration")
        if previous is not None:
            error = float(abs(outputs - previous).max() / (abs(outputs).max() or 1.0))
        previous, stride = outputs, 2 * stride
    if error > TOLERANCE:
        warnings.append(f"the time steps reached their limit with a relative error of about {error:.1e}")
    return outputs, error


def _limit(far_values: Array) -> Array:
    """The limit at infinity from two distant values: zero where they still fall, NaN where they grow."""
    near, far = np.nan_to_num(far_values)
    return np.where(abs(far) <= 0.7 * abs(near), 0.0, np.where(abs(far) < 1.4 * abs(near), far, np.nan))


def _require_causal(model: System, band: Band, duration: float) -> None:
    refusal = "this model has no time response: {}; use pmor sweep for its frequency response"
    if not is_real(model, band.centre):
        cause = "H(conj s) differs from conj H(s), as with hysteretic damping or complex matrices"
        raise InputError(refusal.format(cause + ", so a real input has no real, causal output"))
    s = np.logspace(1, 5, 5) / duration + 0j
    sizes = norms(model.response(s))
    if (
        not np.isfinite(model.K.weights(s)).all()
        or (sizes[1:] > 1e8 * np.maximum(sizes[:-1], 1e-290)).any()
        or np.isinf(sizes[-1])
    ):
        raise InputError(refusal.format("it grows exponentially with Re s, so it anticipates its input"))
    if singular := singular_coefficient(model, 1e-3 / duration, 1e3 * max(band.high, 1 / duration), 1 / duration):
        raise InputError(refusal.format(f"the coefficient {singular:.60} is not analytic for Re s > 0"))


def _signal(excitation: str | tuple[Array, Array], inputs: int) -> tuple[Signal, float]:
    """Return the input, and the shortest time that the steps must resolve."""
    if isinstance(excitation, str):
        if excitation not in ("step", "impulse"):
            raise InputError(
                f"the input {excitation!r} is unknown; give 'step', 'impulse', a table or the name of its file"
            )
        return lambda t: np.broadcast_to(np.eye(inputs), (len(t), inputs, inputs)), np.inf
    times, values = (np.asarray(part, dtype=float) for part in excitation)
    values = values[:, None] if values.ndim == 1 else values
    if values.shape != (times.size, inputs) or times.size < 2 or not np.isfinite(values).all():
        raise InputError(f"the input table needs two or more rows, each with a time and {inputs} finite values")
    if not (times[0] >= 0 and (np.diff(times) > 0).all()):
        raise InputError("the times of the input table must rise from zero or later; sort them, and repeat none")

    def signal(t: Array) -> Array:
        return np.stack([np.interp(t, times, column, left=0) for column in values.T], axis=1)[..., None]

    return signal, float(np.diff(times).min())


def _convolve(transfer: Callable[[Array], Array], signal: Signal, duration: float, steps: int, growth: float) -> Array:
    """The outputs at the end of each step. Factoring exp(growth t) out keeps the contour right of all poles."""
    h, length = duration / steps, 2 * steps
    radius = _ALIASING ** (1 / length)
    damping = (radius ** np.arange(steps))[:, None, None]
    times = ((np.arange(steps)[:, None] + _NODES) * h).ravel()
    inputs = signal(times) * np.exp(-growth * times)[:, None, None]
    spectrum = np.fft.rfft(inputs.reshape(steps, 3, *inputs.shape[1:]) * damping[..., None], length, axis=0)
    zeta = radius * np.exp(-2j * np.pi * np.arange(len(spectrum)) / length)
    symbols = _INVERSE - zeta[:, None, None] * np.outer(_INVERSE.sum(axis=1), [0, 0, 1])
    s, vectors = np.linalg.eig(symbols)
    modal = np.einsum("lij,ljmc->limc", np.linalg.inv(vectors), spectrum)
    values = transfer(s.ravel() / h + growth).reshape(len(s), 3, -1, inputs.shape[1])
    last_stage = np.einsum("li,lipc->lpc", vectors[:, -1], values @ modal)
    outputs = np.fft.irfft(last_stage, length, axis=0)[:steps] / damping
    return outputs * np.exp(growth * times[2::3])[:, None, None]


def settling_time(poles: Array, frequency: float) -> float:
    """Five time constants of the slowest pole, but at most thirty of its periods."""
    poles = poles[poles != 0]
    if not len(poles):
        return 10 / frequency
    slowest = poles[abs(poles).argmin()]
    return float(5 / max(abs(slowest.real), abs(slowest) / 40))
