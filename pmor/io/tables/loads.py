"""Inputs over time, for transients."""

from functools import partial
from pathlib import Path

import numpy as np

from pmor.analysis.time.excitation import Table, as_table
from pmor.errors import InputError
from pmor.io.tables import peer
from pmor.io.tables.axes import TIME
from pmor.io.tables.files import opened
from pmor.io.tables.inputs import by_position, changes_input, input_factor, input_roles
from pmor.model.matrix import Array
from pmor.model.ports import Signals
from pmor.tabular.headers import Header
from pmor.tabular.layout import parse_table
from pmor.tabular.roles import assign, unused
from pmor.tabular.units import refuse_unit_in_preamble


def read_loads(path: Path, inputs: Signals, notices: list[str]) -> Table:
    with opened(path, notices) as (text, own):
        read = _from_record if peer.recognises(text) else _from_columns
        times, headers, values = read(text, inputs, own)
        factors = [input_factor(one, one.unit, name, own) for one, name in zip(headers, inputs.names, strict=True)]
        return as_table(times, values * factors, len(inputs.names))


def _from_columns(text: str, inputs: Signals, notices: list[str]) -> tuple[Array, list[Header], Array]:
    table = parse_table(text, [TIME.role])
    time, *columns = assign(table, [TIME.role, *input_roles(inputs)])
    notices += unused(table, [time, *columns]) + by_position(table, columns, inputs)
    table = table.with_units_in_headers([time])
    for column, name in zip(columns, inputs.names, strict=True):
        refuse_unit_in_preamble(table, column, partial(changes_input, name=name))
    seconds = TIME.factor(table, time, TIME.unit_in(table, time) or "s")
    values = table.values([time, *columns])
    return seconds * values[:, 0], [table.headers[column] for column in columns], values[:, 1:]


def _from_record(text: str, inputs: Signals, notices: list[str]) -> tuple[Array, list[Header], Array]:
    if len(inputs.names) > 1:
        raise InputError(
            f"a PEER record is one signal, but the model has {len(inputs.names)} inputs; "
            "give a table with a column of times and one for each input"
        )
    step, header, values = peer.parse_record(text)
    return step * np.arange(len(values)), [header], values[:, None]
