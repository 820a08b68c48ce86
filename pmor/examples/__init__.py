"""Built-in models."""

from pmor.errors import InputError
from pmor.examples import downloads, heated_block, heated_rod, sandwich_plate
from pmor.io.problems.problem import Problem

DEFAULT = "sandwich-plate"
_GENERATED = {DEFAULT: sandwich_plate.problem, "heated-rod": heated_rod.problem, "heated-block": heated_block.problem}
NAMES = (*_GENERATED, *downloads.NAMES)


def built_in(name: str, size: int | None = None) -> Problem:
    if name in _GENERATED:
        return _GENERATED[name]() if size is None else _GENERATED[name](size)
    refuse_size(name, size)
    return downloads.problem(name)


def refuse_size(name: str, size: int | None) -> None:
    if size is not None:
        raise InputError(f"{name} has a fixed size; --size applies only to {', '.join(_GENERATED)}")
