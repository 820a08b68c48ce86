"""The columns of a model's inputs, and their units.

Matrices carry no units, so pmor knows that of an input only if its name ends in one, like "force (N)". Then a table's
unit is converted to it. Otherwise, the table is taken to be in the model's units, which rules out a unit with a factor.
"""

import re
from difflib import SequenceMatcher

import numpy as np

from pmor.encoding import plain
from pmor.errors import InputError
from pmor.messages import listed
from pmor.model.ports import Signals
from pmor.tabular import units
from pmor.tabular.headers import Header, header_of
from pmor.tabular.roles import Role, Test, called
from pmor.tabular.table import Table


def input_roles(inputs: Signals) -> list[Role]:
    count = len(inputs.names)
    roles = []
    for number, name in enumerate(inputs.names, 1):
        numbered = called(f"(u|in|input){number}" if count > 1 else "(u|in|input)1?")
        noun = f"input {name}" if count == 1 else f"input {name}, of {count} inputs"
        roles.append(Role(noun, repr(name), [*_tests_of_name(name), numbered]))
    return roles


def _tests_of_name(name: str) -> list[Test]:
    name = plain(name).strip()
    spellings = {name, _split(name)[0]}
    folded = {Header(label=spelling).name for spelling in spellings}
    return [
        lambda header: header.text in spellings or header.label in spellings,
        lambda header: Header(label=header.text).name in folded or header.name in folded,
    ]


def _split(name: str) -> tuple[str, str]:
    """The name of an input without its unit, and that unit."""
    header = header_of(name)
    has_unit = re.search(r"\s[(\[].*[)\]]$", name) and header.unit and units.is_unit(header.unit)
    return (header.label, header.unit) if has_unit else (name, "")


def by_position(table: Table, columns: list[int], inputs: Signals) -> list[str]:
    """A notice if several inputs and their columns have names, but not the same. Names in another order are refused."""
    if len(columns) < 2 or not (inputs.is_named and table.has_headers) or input_roles(inputs)[0].columns_in(table):
        return []
    likeness = np.array([[_likeness(table.headers[j], name) for name in inputs.names] for j in columns])
    likeliest = likeness.argmax(axis=1)
    is_reordered = len(set(likeliest)) == len(columns) and (likeness.max(axis=1) > likeness.diagonal()).any()
    if is_reordered:
        raise InputError(
            f"{table.titles(columns)} look like the inputs {listed(inputs.names)} in another order; "
            "head each column with the name of its input"
        )
    return [f"no header names an input, so {table.titles(columns)} are {listed(inputs.names)}, in this order"]


def _likeness(header: Header, name: str) -> float:
    return SequenceMatcher(a=header.name, b=header_of(name).name).ratio()


def changes_input(unit: str, name: str) -> bool:
    """Whether values in this unit would have to be converted for the input of this name."""
    own = _split(plain(name))[1]
    if own:
        return units.is_multiple(unit, own)
    return not (units.is_coherent(unit) or units.is_gravity(unit) or units.is_of_an_axis(unit))


def input_factor(header: Header, unit: str, name: str, notices: list[str]) -> float:
    """From `unit`, which this header gives, to the unit of the input of this name."""
    name = plain(name).strip()
    if not unit or header.text.casefold() == name.casefold():
        return 1.0
    own = _split(name)[1]
    if own:
        try:
            return units.factor(unit, own)
        except InputError as error:
            raise InputError(f"{header.text!r} is the input {name!r}, but {error}; correct the header") from None
    if units.is_gravity(unit):
        notices.append(f"{header.text!r} is in g, so the results hold for a model whose input is in g")
    elif not units.is_coherent(unit):
        fault = "has a factor in its unit" if units.is_unit(unit) else "has an unknown unit"
        raise InputError(
            f"{header.text!r} {fault}, and the model does not say in which unit it takes {name}. Give the values in "
            f"the model's unit, and leave the unit out of the header. "
            f"Or name the input with its unit, like '{name} (N)'"
        )
    return 1.0
