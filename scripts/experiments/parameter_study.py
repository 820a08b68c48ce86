"""A study of the microthruster at many film coefficients: by pmor, by direct solves, and by pyMOR's p-AAA."""

import time
from collections.abc import Callable
from itertools import product

import numpy as np
from jobs import data_folder, header, row
from rivals import in_own_process, on_backend, quiet_pymor, timed

from pmor.analysis.response import norms
from pmor.backends.backend import Backend
from pmor.backends.journal import Question
from pmor.io.problems.problem import Problem, build_problem, read_toml

VALUES, FREQUENCIES, TOLERANCE = 1000, 100, 1e-4
# p-AAA needs a tensor grid, and is timed on this many of the study's values.
GRID_FREQUENCIES, GRID_VALUES, TIMED_VALUES = 16, 5, 20
Response = Callable[[np.ndarray, dict[str, float]], np.ndarray]


def _problem() -> Problem:
    path = data_folder().parent / "problems/parametric/microthruster.toml"
    return build_problem(path.stem, read_toml(path), path.parent, None)


def _error(response: Response) -> float:
    reference = np.load(data_folder().parent / "reference/parametric/microthruster.npz")
    names, rows = list(map(str, reference["names"])), (reference[key] for key in ("values", "omega", "H"))
    return max(
        norms(H - response(1j * omega, dict(zip(names, values, strict=True)))).max() / norms(H).max()
        for values, omega, H in zip(*rows, strict=True)
    )


def _study_seconds(problem: Problem, response: Response, count: int) -> float:
    s, start = 1j * problem.band.spread(FREQUENCIES), time.perf_counter()
    for place in np.random.default_rng(0).random((count, len(problem.ranges))):
        response(s, problem.ranges.values(place))
    return (time.perf_counter() - start) * VALUES / count


def _ours(stability: str) -> tuple[object, ...]:
    problem = _problem()
    own = timed(problem, tol=TOLERANCE, parameters=problem.ranges.ends, stability=stability)

    def response(s: np.ndarray, values: dict[str, float]) -> np.ndarray:
        return own.model.at(**values).response(s)

    return own.model.order, _error(response), own.factorizations, own.seconds, _study_seconds(problem, response, VALUES)


def _samples(problem: Problem, points: list[tuple[complex, dict[str, float]]]) -> tuple[np.ndarray, float]:
    """Of the full model, on pmor's own sparse solver, and the seconds for each."""

    def work(backend: Backend) -> tuple[np.ndarray, float]:
        backend.sample(backend.band.spread(1))
        start, loads = time.perf_counter(), np.eye(problem.system.inputs)
        values = [backend.solve([Question(s, loads, parameters=values)])[0].value for s, values in points]
        return np.array(values), (time.perf_counter() - start) / len(points)

    return on_backend(problem, work)


def _direct() -> float:
    problem = _problem()
    return VALUES * FREQUENCIES * _samples(problem, [(1j * omega, {}) for omega in problem.band.spread(40)])[1]


def _parametric_aaa() -> tuple[object, ...]:
    from pymor.reductors.aaa import PAAAReductor

    quiet_pymor()
    problem = _problem()
    names, s = list(problem.ranges.ends), 1j * np.geomspace(problem.band.low, problem.band.high, GRID_FREQUENCIES)
    axes = [problem.ranges.between(name, np.linspace(0, 1, GRID_VALUES)) for name in names]
    grid = [(point, dict(zip(names, values, strict=True))) for point, *values in product(s, *axes)]
    samples, seconds = _samples(problem, grid)
    start = time.perf_counter()
    samples = samples.reshape(len(s), *map(len, axes), *samples.shape[1:])
    reductor = PAAAReductor([s, *axes], samples, post_process=False)
    fit = reductor.reduce(tol=TOLERANCE / 10)
    seconds = seconds * len(grid) + time.perf_counter() - start

    def response(s: np.ndarray, values: dict[str, float]) -> np.ndarray:
        mu = fit.parameters.parse([values[name] for name in names])
        return np.array([fit.eval_tf(point, mu).reshape(samples.shape[-2:]) for point in s])

    degrees = " x ".join(str(len(nodes)) for nodes in reductor.itpl_part) + " nodes"
    return degrees, _error(response), len(grid), seconds, _study_seconds(problem, response, TIMED_VALUES)


def compare() -> None:
    direct = in_own_process(_direct)
    header("method", "order", "error", "factorisations", "seconds to reduce", "to evaluate", "direct solves, over both")
    for name, *job in (("pmor", _ours, "prefer"), ("pmor, smallest", _ours, "ignore"), ("p-AAA", _parametric_aaa)):
        result = in_own_process(*job)
        row(name, *result, direct / sum(result[-2:]))
