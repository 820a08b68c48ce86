"""Inputs over time, for pmor simulate."""

from pathlib import Path

from pmor.errors import InputError
from pmor.io.columns import read_columns
from pmor.model.matrix import Array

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


def read_loads(path: Path, inputs: int, notices: list[str]) -> tuple[Array, Array]:
    """The times in seconds, and the inputs. Columns called u1, u2, ... may come in any order."""
    table = read_columns(path)
    numeric = [j for j in range(len(table.headers)) if table.is_numeric(j)]
    named = table.find(r"t|time") or [j for j in table.find(_TIME) if j in numeric]
    counters = table.find(_COUNTER) if table.has_headers else []
    if len(named) > 1:
        raise InputError(
            f"{path}: {table.title(named[0])} and {table.title(named[1])} could both be the time; rename one"
        )
    data = [j for j in numeric if j not in counters]
    data = data if len({*data, *named}) > inputs else numeric
    time = (named or data or [0])[0]
    if table.has_headers and not named:
        notices.append(f"{path.name}: no header says time, so {table.title(time)} is taken for it")
    numbered = [table.find(rf"(u|in|input){number}") for number in range(1, inputs + 1)]
    if inputs == 1 and not numbered[0]:
        numbered = [table.find("u|in|input")]
    columns = [one[0] for one in numbered] if all(numbered) else [j for j in data if j != time][:inputs]
    if len(columns) < inputs:
        raise InputError(
            f"{path} has {len(columns)} columns of numbers beside the time, but the model has {inputs} inputs"
        )
    if (unit := table.headers[time].unit.lower()) not in _SECONDS:
        raise InputError(f"{path}: the unit of {table.title(time)} is unknown; use one of: s, ms, us, ns, min, h")
    if _SECONDS[unit] != 1:
        notices.append(f"{path.name}: the times are in {unit}, as their header says, and are converted to seconds")
    values = table.values([time, *columns], notices)
    return _SECONDS[unit] * values[:, 0], values[:, 1:]
