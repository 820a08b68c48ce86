"""The terms of pyMOR's and python-control's models. Neither library is imported unless its model is passed."""

import re
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pmor.errors import InputError, PmorWarning, optional
from pmor.model.coefficient import number_text
from pmor.model.expression import names_in, parse

Sums = dict[str, Any]
_LAYOUTS = {
    "LTIModel": {"K": [("s", "E"), ("-1", "A")], "C": [("1", "C")]},
    "SecondOrderModel": {"K": [("s**2", "M"), ("s", "E"), ("1", "K")], "C": [("1", "Cp"), ("s", "Cv")]},
    "LinearDelayModel": {"K": [("s", "E"), ("-1", "A")], "C": [("1", "C")]},
}


def control_sums(model: Any) -> Sums:
    control = optional("control", "control")
    if not isinstance(model, control.StateSpace | control.TransferFunction):
        raise InputError(f"a {type(model).__name__} has no matrices; give a StateSpace or a TransferFunction")
    _require_continuous(model.dt)
    try:
        form = control.ss(model)
    except (ValueError, NotImplementedError) as error:
        raise InputError(f"python-control finds no StateSpace for this model ({error}); pass its matrices") from None
    if not form.nstates:
        raise InputError("this model has no states, so there is nothing to reduce")
    return {
        "K": [("s", np.eye(form.nstates)), (-1, form.A)],
        "B": form.B,
        "C": form.C,
        "D": form.D if form.D.any() else None,
    }


def _require_continuous(step: Any) -> None:
    if step:
        raise InputError("this model is discrete in time, and pmor's are continuous; pass the continuous one")


def pymor_sums(model: Any, mu: Mapping[str, Any] | None) -> tuple[Sums, dict[str, complex]]:
    """Also the constants, which are its parameters."""
    kinds = optional("pymor.models.iosys", "pymor")
    kind = next((name for name in _LAYOUTS if isinstance(model, getattr(kinds, name))), None)
    if kind is None:
        raise InputError(f"a {type(model).__name__} is none of {', '.join(_LAYOUTS)}; convert it to one")
    _require_continuous(model.sampling_time)
    try:
        values = model.parameters.parse({} if mu is None else mu)
    except ValueError:
        raise InputError(f"this model has the parameters {model.parameters}; give a value for each as mu") from None
    layout = _LAYOUTS[kind] | {"B": [("1", "B")], "D": [("1", "D")]}
    operators = {role: [(text, getattr(model, name)) for text, name in parts] for role, parts in layout.items()}
    if kind == "LinearDelayModel":
        operators["K"] += [(f"-exp(-{number_text(tau)}*s)", one) for tau, one in zip(model.tau, model.Ad, strict=True)]
    names = {
        f"{key}[{j}]": key if size == 1 else f"{key}{j}" for key, size in model.parameters.items() for j in range(size)
    }
    constants = dict(zip(names.values(), (x for key in model.parameters for x in values[key].tolist()), strict=True))
    reader = _Reader(values, names, constants)
    sums = {role: [term for part in parts for term in reader.terms(*part)] or None for role, parts in operators.items()}
    return sums, constants


class _Reader:
    def __init__(self, mu: Any, names: dict[str, str], constants: dict[str, complex]) -> None:
        self._mu, self._names, self._constants = mu, names, constants

    def terms(self, text: str, operator: Any) -> Iterator[tuple[str, Any]]:
        kind = type(operator).__name__
        if kind == "LincombOperator" and operator.parametric:
            for factor, part in zip(operator.coefficients, operator.operators, strict=True):
                yield from self.terms(_product(text, self._text(factor)), part)
        elif kind != "ZeroOperator":
            self._warn_if_fixed(operator)
            to_matrix = optional("pymor.algorithms.to_matrix", "pymor").to_matrix
            try:
                yield text, to_matrix(operator, mu=self._mu)
            except NotImplementedError:
                raise InputError(f"pyMOR cannot give its {kind} as a matrix; export that from its solver") from None

    def _text(self, factor: Any) -> str:
        kind = type(factor).__name__
        if not hasattr(factor, "evaluate"):
            return number_text(factor)
        if kind == "ProjectionParameterFunctional":
            return self._names[f"{factor.parameter}[{factor.index or 0}]"]
        if kind == "ProductParameterFunctional":
            return _product(*map(self._text, factor.factors))
        if kind == "ExpressionParameterFunctional":
            text = re.sub(r"\w+\[\d+\]", lambda part: self._names.get(part[0], part[0]), factor.expression)
            try:
                if "s" not in names_in(parse(text, self._constants)):
                    return text
            except InputError:
                pass
        self._warn_if_fixed(factor)
        return number_text(factor.evaluate(self._mu))

    def _warn_if_fixed(self, part: Any) -> None:
        if part.parametric:
            message = f"a {type(part).__name__} is no expression that pmor reads, so it is fixed at mu and cannot vary"
            warnings.warn(message, PmorWarning, stacklevel=2)


def _product(*texts: str) -> str:
    return "*".join(f"({text})" for text in texts if text != "1") or "1"
