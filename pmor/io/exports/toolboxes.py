"""Models as the objects of pyMOR and python-control."""

from functools import partial
from typing import Any

import numpy as np

from pmor.analysis.response import response_and_derivative
from pmor.errors import InputError, optional
from pmor.model.coefficient import Expression
from pmor.model.expression import names_in
from pmor.model.matrix import Array
from pmor.model.parameters import Ranges, by_powers, coefficient_at, system_at
from pmor.model.ports import Ports, unique
from pmor.model.system import System
from pmor.rational.blocks import BlockForm
from pmor.rational.realization import FirstOrder


def is_second_order(model: System) -> bool:
    feedthrough = 0 if model.D is None else model.D.degree
    return (model.K.degree, model.B.degree, feedthrough) == (2, 0, 0) and model.C.degree in (0, 1)


def pymor_second_order(model: System) -> Any:
    (K, damping, M), C = model.K.by_power(), model.C.by_power()
    D = None if model.D is None else model.D.by_power()[0]
    kind = optional("pymor.models.iosys", "pymor").SecondOrderModel
    return kind.from_matrices(M, damping, K, model.B.by_power()[0], C[0], C[1] if len(C) > 1 else None, D)


def pymor_first_order(form: FirstOrder) -> Any:
    return optional("pymor.models.iosys", "pymor").LTIModel.from_matrices(form.A, form.B, form.C, form.D, form.E)


def pymor_parametric(model: System, ranges: Ranges) -> Any:
    """An LTIModel or a SecondOrderModel if it is one for all values, and else a TransferFunction."""
    K, B, C = (by_powers(terms, ranges, degree) for terms, degree in ((model.K, 2), (model.B, 0), (model.C, 1)))
    D = [[]] if model.D is None else by_powers(model.D, ranges, 0)
    if not (K and B and C and D) or (C[1] and not K[2]):
        return _pymor_transfer_function(model, ranges)

    def operator(parts: list[tuple[Expression, Array]], shape: tuple[int, int]) -> Any:
        single = optional("pymor.operators.numpy", "pymor").NumpyMatrixOperator
        if not parts:
            return single(np.zeros(shape))
        factors = [_pymor_factor(factor, ranges) for factor, _ in parts]
        return optional("pymor.operators.constructions", "pymor").LincombOperator(
            [single(m) for _, m in parts], factors
        )

    K0, K1, K2 = (operator(parts, model.K.shape) for parts in K)
    ports = operator(B[0], model.B.shape), operator(C[0], model.C.shape)
    direct, kinds = operator(D[0], (model.outputs, model.inputs)), optional("pymor.models.iosys", "pymor")
    if K[2]:
        return kinds.SecondOrderModel(K2, K1, K0, *ports, operator(C[1], model.C.shape), direct)
    return kinds.LTIModel(-K0, *ports, direct, K1)


def _pymor_factor(factor: Expression, ranges: Ranges) -> Any:
    used, anywhere = [name for name in ranges.ends if name in names_in(factor.tree)], np.array(1j)

    def value(mu: Any, by: str | None = None) -> complex:
        there = coefficient_at(factor, {name: float(mu[name][0]) for name in used})
        number = complex(there.sensitivity(anywhere, by) if by else there(anywhere))
        return number if number.imag else number.real

    if not used:
        return value({})
    slopes = {name: [partial(value, by=name)] for name in used}
    kind = optional("pymor.parameters.functionals", "pymor").GenericParameterFunctional
    return kind(value, dict.fromkeys(used, 1), str(factor), slopes)


def _pymor_transfer_function(model: System, ranges: Ranges) -> Any:
    def at(mu: Any) -> System:
        return system_at(model, {name: float(mu[name][0]) for name in ranges.ends})

    def slope(s: complex, mu: Any) -> Array:
        there, point = at(mu), np.array([s], dtype=complex)
        return response_and_derivative(there, point)[1][0] + (0 if there.D is None else there.D.derivative_at(point)[0])

    kind = optional("pymor.models.transfer_function", "pymor").TransferFunction
    return kind(model.inputs, model.outputs, lambda s, mu: at(mu).response(s)[0], slope, dict.fromkeys(ranges.ends, 1))


def control_state_space(form: BlockForm, ports: Ports) -> Any:
    if not form.is_proper:
        raise InputError("this model is improper, so it has no form with E = I; use its descriptor form, first_order()")
    # python-control reads a dot as the end of a system's name.
    inputs, outputs = (unique(name.replace(".", "_") for name in side.names) for side in (ports.inputs, ports.outputs))
    labels = {"inputs": inputs, "outputs": outputs} if ports.inputs.is_named or ports.outputs.is_named else {}
    return optional("control", "control").ss(form.A, form.B, form.C, form.D[0], **labels)
