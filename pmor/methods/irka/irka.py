"""IRKA, the iterative rational Krylov algorithm for first-order models."""

from pmor.errors import InputError
from pmor.methods.irka.iteration import Iterate
from pmor.methods.irka.method import Method
from pmor.methods.irka.tfirka import mirrored_poles
from pmor.model.system import System
from pmor.rational.realization import linearised
from pmor.rational.shifts import Shifts


class Irka(Method):
    """At convergence the model meets the first-order conditions of H2 optimality."""

    iteration_limit = 100

    def step(self, shifts: Shifts) -> Iterate:
        model, samples = self.interpolation.at(shifts)
        self.sampled.add(samples)
        pencil = linearised(System(model.K, model.B, model.C))
        return Iterate(shifts, model, samples, mirrored_poles(pencil, shifts, self.backend.dense.eigensolver))


def is_first_order(system: System) -> bool:
    """Whether K(s) = sE - A, with constant B and C."""
    return (system.K.degree, system.B.degree, system.C.degree) == (1, 0, 0)


def require_first_order(system: System) -> None:
    if not is_first_order(system):
        raise InputError(
            "the method irka needs a first-order model, K(s) = sE - A with constant B and C; "
            "for this one use straika, adaptive, sptfirka or tfirka"
        )
