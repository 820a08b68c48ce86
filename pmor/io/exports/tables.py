"""Columns of numbers as CSV."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

from pmor.model.ports import unique


def csv_text(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    stream = io.StringIO()
    # A spreadsheet would run a name like =A1 as a formula.
    header = [f"'{title}" if title.lstrip().startswith(tuple("=+-@")) else title for title in header]
    # A user's name may be that of another column, and readers keep only one of the two.
    header = unique(header)
    csv.writer(stream, lineterminator="\n").writerows([header, *rows])
    return stream.getvalue()
