"""Columns of numbers as CSV."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    stream = io.StringIO()
    # A spreadsheet would run a name like =A1 as a formula.
    header = ["'" * title.lstrip().startswith(tuple("=+-@")) + title for title in header]
    csv.writer(stream, lineterminator="\n").writerows([header, *rows])
    return stream.getvalue()
