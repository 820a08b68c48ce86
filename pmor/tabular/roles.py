"""Which column means what. One rule serves every kind of table.

A *role* is what a column means. The first role of a table is its *key*, such as the time.

1. A role takes the column whose header names it.
2. Without such a header, the key takes the first column of numbers.
3. The other roles are all named or none is. If none is, they take the remaining columns of numbers in their order.

A column that counts the rows takes no role. Wherever more than one column could be meant, the table is refused.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from pmor.errors import InputError
from pmor.messages import counted
from pmor.tabular.headers import Header
from pmor.tabular.table import Table

Test = Callable[[Header], bool]
_COUNTER = re.compile(
    r"#|n[or]|id|idx|index|row|line|count(er)?|(break)?point|pt|(sample|row|point)(n[or]|number|#)?|unnamed:\d+"
)
# These are counters only in the first column, since elsewhere they may be inputs.
_LEADING_COUNTER = re.compile(r"i|n|k|step")


@dataclass(frozen=True)
class Role:
    noun: str
    example: str
    """A header that names the role, for messages."""
    tests: Sequence[Test]
    """Ways in which a header may name it, the surest first."""

    def columns_in(self, table: Table) -> list[int]:
        """The columns that pass the first test which any column passes. Columns of numbers are tried first."""
        found = [[j for j, header in enumerate(table.headers) if test(header)] for test in self.tests]
        numeric = [[j for j in columns if table.is_numeric(j)] for columns in found]
        return next(filter(None, numeric + found), [])


def called(pattern: str) -> Test:
    """In any letter case, and with any blanks."""
    return lambda header: bool(re.fullmatch(pattern, header.name))


def labelled(label: str) -> Test:
    """In this very letter case."""
    return lambda header: header.label == label


def assign(table: Table, roles: Sequence[Role], others: str = r"(?!)") -> list[int]:
    """The column of each role. `others` is a pattern for the names of columns that mean something else."""
    named = _by_name(table, roles)
    free = [
        j
        for j, header in enumerate(table.headers)
        if j not in named.values() and table.is_numeric(j) and not re.fullmatch(others, header.name)
    ]
    free = [j for j in free if not _is_counter(table, j, has_key=0 in named)]
    if 0 not in named:
        if not free or free[0] > min(named.values(), default=free[0]):
            raise InputError(f"it has no column of the {roles[0].noun}; add one with the header {roles[0].example}")
        named[0] = free.pop(0)
    missing = [role for index, role in enumerate(roles) if index not in named]
    is_partly_named = len(named) > 1
    if missing and (is_partly_named or len(free) < len(missing)):
        lacking = missing[0] if is_partly_named else missing[len(free)]
        raise _lacking(table, lacking, roles, list(named.values()))
    if missing and len(free) > len(missing):
        raise _ambiguous(table, free, missing)
    columns = [named[0], *free] if missing else [named[index] for index in range(len(roles))]
    for column in columns:
        if re.match(r"(log(10)?|ln|lg)(?![a-z])", table.headers[column].text, re.IGNORECASE):
            raise InputError(f"{table.title(column)} holds logarithms; give the values themselves")
    return columns


def unused(table: Table, columns: Sequence[int]) -> list[str]:
    """A notice of the columns of numbers that take no role, if there are any."""
    rest = [j for j in range(len(table.headers)) if j not in columns and table.is_numeric(j)]
    rest = [j for j in rest if not _is_counter(table, j, has_key=True)]
    return [f"using {table.titles(columns)}, and ignoring {table.titles(rest)}"] if rest else []


def _by_name(table: Table, roles: Sequence[Role]) -> dict[int, int]:
    """From the index of a role to its column. An input called T may stand beside a time called t."""
    candidates = [role.columns_in(table) for role in roles]
    # A column that could be the key or something else is the key only if it is the first column.
    of_others = {j for columns in candidates[1:] for j in columns}
    candidates[0] = [j for j in candidates[0] if j == 0 or j not in of_others]
    named: dict[int, int] = {}
    for index, (role, columns) in enumerate(zip(roles, candidates, strict=True)):
        left = [j for j in columns if j not in named.values()]
        if len(left) > 1:
            raise InputError(f"{table.titles(left)} could each be the {role.noun}; remove or rename all but one")
        if left:
            named[index] = left[0]
    return named


def _is_counter(table: Table, column: int, *, has_key: bool) -> bool:
    """Without headers, whole seconds cannot be told from row numbers."""
    header = table.headers[column]
    if not table.has_headers or header.unit or not table.counts_rows(column):
        return False
    is_leading = column == 0 and (has_key or bool(_LEADING_COUNTER.fullmatch(header.name)))
    return is_leading or not header.name or bool(_COUNTER.fullmatch(header.name))


def _lacking(table: Table, role: Role, roles: Sequence[Role], taken: list[int]) -> InputError:
    rest = [j for j in range(len(table.headers)) if j not in taken and any(table.columns[j])]
    found = f" Beside {table.titles(taken)}, it has {table.titles(rest)}." if rest else ""
    return InputError(
        f"it lacks the {role.noun}.{found} Give {counted(len(roles), 'column')} with the headers {_examples(roles)}"
    )


def _ambiguous(table: Table, free: list[int], missing: Sequence[Role]) -> InputError:
    noun = f"the {missing[0].noun}" if len(missing) == 1 else f"one of the {len(missing)} columns that are needed"
    return InputError(
        f"the columns {table.titles(free)} could each be {noun}; "
        f"head what you mean with {_examples(missing)}, or remove the other columns"
    )


def _examples(roles: Sequence[Role]) -> str:
    examples = [role.example for role in roles]
    return ", ".join(examples if len(examples) <= 4 else [*examples[:3], "..."])
