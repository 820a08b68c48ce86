"""SPTF-IRKA, which takes its shifts from TF-IRKA on the structured iterate: Algorithm 2 of the paper."""

from functools import partial

from pmor.analysis.response import response_and_derivative
from pmor.methods.irka.iteration import Iterate, Limits
from pmor.methods.irka.method import Method
from pmor.methods.irka.tfirka import TfIrka, tfirka_on_function
from pmor.rational.shifts import Shifts


class SptfIrka(Method):
    def step(self, shifts: Shifts) -> Iterate:
        model, samples = self.interpolation.at(shifts)
        self.sampled.add(samples)
        limits = Limits(self.settings.shift_tol, TfIrka.iteration_limit)
        inner, _ = tfirka_on_function(
            partial(response_and_derivative, model), shifts, limits, self.backend.dense.eigensolver
        )
        return Iterate(shifts, model, samples, inner.following)
