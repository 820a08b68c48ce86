"""The paper's four experiments from its own starting points and limits, and a picture like its Figure 1.

Each method that can runs in both ways: as in the paper, and with two layers.
Writes NAME.csv and NAME.png for each. Runs under mpiexec too.
"""

import argparse
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pmor import examples
from pmor.analysis.poles.search import poles_in
from pmor.backends.backend import Backend
from pmor.backends.communication.stack import open_team
from pmor.backends.launch import lead
from pmor.backends.planning.groups import GroupOptions
from pmor.backends.planning.resources import Stopwatch
from pmor.jobs.comparison import MethodRun, destination_for, publish, timed_run
from pmor.methods.irka.iteration import points_and_values
from pmor.methods.settings import Settings
from pmor.methods.verification import TrueResponse
from pmor.model.band import as_band
from pmor.report import plots
from pmor.report.axes import image_bytes

OTHERS = ("tfirka", "sptfirka")
AS_IN_THE_PAPER = Settings(error="peak", stability="ignore")


def closed(omega: np.ndarray) -> list[complex]:
    return [*(1j * omega), *(-1j * omega)]


def experiment(name: str, out: Path, backend: Backend) -> None:
    """The defaults are the paper's limits: 50 iterations, 100 for TF-IRKA, and a shift change of 1e-3."""
    band, run = backend.band, partial(timed_run, backend)

    def both_ways(settings: Settings) -> list[MethodRun]:
        """The paper's, and then with two layers."""
        runs = [run(replace(settings, inner_iterations=0))]
        return (
            [*runs, replace(run(settings), method=f"{settings.method}, two layers")]
            if settings.has_two_layers
            else runs
        )

    if name == "iss":
        # The paper states no starting points here.
        start = replace(AS_IN_THE_PAPER, order=20)
    elif name == "heated-rod":
        start = replace(AS_IN_THE_PAPER, order=10, shifts=closed(np.linspace(1e-4, 1e2, 5)))
    else:
        start = replace(AS_IN_THE_PAPER, shifts=closed(np.array([(band.low + band.high) / 2])))
    field, others = both_ways(start), start
    if not start.order:
        spacing = np.geomspace if name == "sandwich-beam" else np.linspace
        others = replace(
            AS_IN_THE_PAPER, shifts=closed(spacing(band.low, band.high, (field[0].outcome.model.order + 1) // 2))
        )
    for method in (*OTHERS, *["irka"] * (name == "iss")):
        field += both_ways(replace(others, method=method))
    field.append(run(replace(AS_IN_THE_PAPER, method="adaptive", order=field[0].outcome.model.order)))
    publish(backend, field, 60 if name == "heated-rod" else 400, destination_for(out / name, force=True))


def illustration(out: Path, backend: Backend) -> None:
    """StrAIKA on a narrow band of the plate, seen across a wide one."""
    band, view = backend.band, as_band((100, 700), "Hz")
    outcome = timed_run(backend, replace(AS_IN_THE_PAPER, shifts=[1j * band.centre])).outcome
    points, values = points_and_values(backend.sample(np.linspace(view.low, view.high, 300)))
    truth = TrueResponse(points.imag, values, np.ones(len(points), dtype=bool), points[:0], points.imag[:0])
    figure = plots.comparison(truth, {"straika": outcome.model}, band, view, spare_rows=1)
    plots.draw_pole_map(figure.axes[-1], band, poles_in(outcome.model, view).values, outcome.shifts, view)
    out.mkdir(parents=True, exist_ok=True)
    (out / "narrow-band.png").write_bytes(image_bytes(figure))


def main() -> None:
    names = ["iss", "sandwich-beam", "rf-gun", "heated-rod", "narrow-band"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--rod-size", type=int, default=1_000_000)
    parser.add_argument("--out", type=Path, default=Path("results/paper"))
    options = parser.parse_args()
    with closing(open_team()) as team:
        for name in options.only:
            if name == "narrow-band":
                problem = replace(examples.built_in("sandwich-plate"), band=as_band((290, 420), "Hz"))
                work = partial(illustration, options.out)
            else:
                problem = examples.built_in(name, options.rod_size if name == "heated-rod" else None)
                work = partial(experiment, name, options.out)
            lead(team, problem.system, problem.band, GroupOptions(), Stopwatch(), work)


if __name__ == "__main__":
    main()
