"""Ground motions of the PEER databases (.AT2, .VT2, .DT2): a few lines of text, and then equally spaced samples.

The third line names the quantity and its unit. The fourth is "NPTS= 5372, DT= .0100 SEC", or "5372 .0100 NPTS, DT".
"""

import re

import numpy as np

from pmor.errors import InputError
from pmor.model.matrix import Array
from pmor.tabular.headers import Header
from pmor.tabular.numbers import BadCell, numbers

_STEP = r"(\d*\.?\d+(?:E[-+]?\d+)?)"
_SIZES = re.compile(rf"NPTS\s*=\s*(\d+)[\s,]*DT\s*=\s*{_STEP}.*|(\d+)\s+{_STEP}\s+NPTS\s*,\s*DT.*", re.IGNORECASE)
_UNIT = re.compile(r".*\bUNITS\s+OF\s+([\w/^*]+)", re.IGNORECASE)
_HEAD = 2000


def recognises(text: str) -> bool:
    return bool(_SIZES.search(text[:_HEAD]))


def parse_record(text: str) -> tuple[float, Header, Array]:
    """The time step in seconds, what the samples are, and the samples."""
    sizes = _SIZES.search(text)
    if not sizes:
        raise InputError("it is no PEER record, since no line gives NPTS and DT")
    count, step = int(sizes[1] or sizes[3]), float(sizes[2] or sizes[4])
    unit = _UNIT.search(text[: sizes.start()])
    header = Header(unit[0].strip(), unit=unit[1].lower()) if unit else Header()
    # In fields of fixed width, a minus sign may touch the number before it.
    words = re.sub(r"(?<=\d)-(?=\d*\.)", " -", text[sizes.end() :]).split()
    try:
        values = numbers(words)
    except BadCell as fault:
        raise InputError(f"sample {fault.index + 1} of the PEER record, {words[fault.index][:30]!r}, {fault}") from None
    # Some records fill their last line with zeros.
    if len(values) < count or np.any(values[count:]):
        raise InputError(f"the PEER record has NPTS = {count}, but {len(values)} samples; download it again")
    return step, header, values[:count]
