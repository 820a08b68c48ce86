"""Draw the picture at the head of the README: the first plot of the plate's report."""

from pathlib import Path

import numpy as np
from rivals import on_backend

from pmor import examples
from pmor.analysis.poles.resonances import find_resonances
from pmor.jobs.run_record import run_method
from pmor.methods.irka.iteration import points_and_values
from pmor.methods.settings import Settings
from pmor.report import plots
from pmor.report.axes import image_bytes

if __name__ == "__main__":
    problem = examples.built_in("sandwich-plate")
    outcome = on_backend(
        problem, lambda backend: run_method(backend, Settings(tol=1e-4, error="peak"), lambda step: None)
    ).outcome
    view = plots.surroundings(problem.band)
    omega = plots.smooth_grid(view, find_resonances(outcome.model, view, 600))
    points, truth = points_and_values(outcome.assessment.checks + outcome.samples)
    figure = plots.bode(
        omega,
        outcome.model.response(1j * omega),
        problem.ports,
        view,
        shaded=problem.band,
        solves=(np.imag(points), truth),
    )
    (Path(__file__).parents[2] / "docs/images/response.png").write_bytes(image_bytes(figure))
