"""Inputs over time, for pmor simulate."""

import re
from pathlib import Path

from pmor.encoding import normalise
from pmor.errors import InputError
from pmor.io.problems.columns import Columns, read_columns
from pmor.model.matrix import Array
from pmor.model.ports import Signals

_TIME = r"t|.*time.*|zeit|temps|tiempo|s|sec(onds?)?"
_COUNTER = r"|#|n|no|nr|i|id|idx|index|row|step|sample|unnamed:\d+"
_SECONDS = {
    "": 1,
    "s": 1,
    "sec": 1,
    "seconds": 1,
    "ms": 1e-3,
    "msec": 1e-3,
    "us": 1e-6,
    "ns": 1e-9,
    "min": 60,
    "h": 3600,
}


def read_loads(path: Path, signals: Signals, notices: list[str]) -> tuple[Array, Array]:
    """The times in seconds, and the inputs."""
    table = read_columns(path)
    named = table.find(r"t|time") or [j for j in table.find(_TIME) if table.is_numeric(j)]
    time, columns = input_columns(table, signals, "time", named, notices)
    if (unit := table.headers[time].unit.lower()) not in _SECONDS:
        raise InputError(f"{path}: the unit of {table.title(time)} is unknown; use one of: s, ms, us, ns, min, h")
    if _SECONDS[unit] != 1:
        notices.append(f"{path.name}: the times are in {unit}, as their header says, and are converted to seconds")
    values = table.values([time, *columns], notices)
    return _SECONDS[unit] * values[:, 0], values[:, 1:]


def input_columns(
    table: Columns, signals: Signals, axis: str, named: list[int], notices: list[str]
) -> tuple[int, list[int]]:
    """The column of the time or the frequency, and one for each input. `named` are the columns called like that `axis`.

    Columns called like the inputs, or u1, u2, ..., may come in any order.
    """
    path, inputs = table.path, len(signals.names)
    numeric = [j for j in range(len(table.headers)) if table.is_numeric(j)]
    counters = table.find(_COUNTER) if table.has_headers else []
    if len(named) > 1:
        raise InputError(
            f"{path}: {table.title(named[0])} and {table.title(named[1])} could both be the {axis}; rename one"
        )
    data = [j for j in numeric if j not in counters]
    data = data if len({*data, *named}) > inputs else numeric
    first = (named or data or [0])[0]
    if table.has_headers and not named:
        notices.append(f"{path.name}: no header says {axis}, so {table.title(first)} is taken for it")
    numbered = [table.find(rf"(u|in|input){number}") for number in range(1, inputs + 1)]
    if inputs == 1 and not numbered[0]:
        numbered = [table.find("u|in|input")]
    numbered = _by_name(table, signals, first) or numbered
    columns = [one[0] for one in numbered] if all(numbered) else [j for j in data if j != first][:inputs]
    if len(columns) < inputs:
        raise InputError(
            f"{path} has {len(columns)} columns of numbers beside the {axis}, but the model has {inputs} inputs"
        )
    return first, columns


def _by_name(table: Columns, signals: Signals, axis: int) -> list[list[int]]:
    """Empty if no header is the name of an input. A header may add a unit in brackets."""
    texts = [header.text.lstrip("'").lower() for header in table.headers]
    patterns = (
        re.escape(normalise(name.encode()).decode().strip().lower()) + r"\s*([(\[].*)?" for name in signals.names
    )
    found = [[j for j, text in enumerate(texts) if j != axis and re.fullmatch(one, text)] for one in patterns]
    if not signals.is_named or not any(found):
        return []
    for name, columns in zip(signals.names, found, strict=True):
        if len(columns) != 1:
            raise InputError(f"{table.path} has {len(columns)} columns called {name!r}; give one for each input")
    return found
