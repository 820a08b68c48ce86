"""Lists of nodes or of unknowns: a column of a table, or numbers in any layout below a title."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from pmor.errors import InputError
from pmor.tabular.headers import header_of
from pmor.tabular.layout import COMMENT, REMARK, parse_table
from pmor.tabular.numbers import BadCell, numbers
from pmor.tabular.roles import Role, assign, called
from pmor.tabular.table import SAMPLE, VALUE, Table

_OF_A_NODE = r"(node|grid|knoten)s?(n[or]|number|nummer|id|label|#)?|nid"
_OF_AN_UNKNOWN = r"(dof|unknown|eqn?|equation|matrixeqn)s?(n[or]|number|id|index)?"
NODE = Role("node", "node", [called(_OF_A_NODE), called("id|label")])
DIRECTION = Role(
    "direction", "direction", [called("dir(ection)?|comp(onent)?|richtung"), called("dof(s|label)?"), called("label")]
)
UNKNOWN = Role("unknown", "dof", [called(_OF_AN_UNKNOWN)])
_KEY = f"{_OF_A_NODE}|{_OF_AN_UNKNOWN}|id|label"

_COORDINATE = r"[xyz]((coord|loc|pos).*)?|(coord|loc|pos).*[xyz123]|th(xy|yz|zx)"
_SAYS_NODES = re.compile(r"(?<![A-Za-z])(?i:node|knoten|grid|nset|nid\b)|Node")
_SAYS_UNKNOWNS = re.compile(r"(?<![a-z])(dofs?|unknowns?|equations?)(?![a-z])", re.IGNORECASE)
_WORD = re.compile(r""""([^"]*)"|([^\s,;:|"'()\[\]]+)""")
_GROUPED = re.compile(r"[1-9]\d{0,2}([,' ]\d{3})+|\d{1,3}")
_LONGEST_RANGE = 10**7


@dataclass(frozen=True)
class Listed:
    numbers: list[int]
    are_nodes: bool
    """Whether the file says so. Numbers that it does not explain mean what the caller takes them for."""
    are_unknowns: bool = False
    directions: list[str] | None = None
    """One for each node, if the file gives them."""
    unexplained: str = ""
    """The titles of further columns that are no coordinates. They might say which directions are meant."""


def parse_list(text: str, exists: Callable[[int], bool], *, pairs: bool = False) -> Listed:
    """`exists` says whether the model has a number. With `pairs`, two words a line are a node and its direction."""
    table = headed_table(text)
    if table:
        return _from_columns(table)
    title, body = _title_and_body(text)
    are_nodes, are_unknowns = bool(_SAYS_NODES.search(title)), bool(_SAYS_UNKNOWNS.search(title))
    rows = {line: _words(text) for line, text in body.items()}
    if re.search(r"\*NSET\b.*\bGENERATE\b", title, re.IGNORECASE):
        return Listed([node for line in rows for node in _generated(_whole({line: rows[line]}), line)], True)
    if "*NSET" in title.upper():
        return Listed(_whole(rows), True)
    keyword = re.search(r"(?m)^\s*(\*[A-Za-z]\w*)", title)
    if keyword:
        raise InputError(f"it holds the keyword {keyword[1]}, but only *NSET is read; list the numbers alone")
    if _has_thousands(body, exists):
        rows = {line: [re.sub(r"\D", "", text)] for line, text in body.items()}
    # Below a title that says only dof, numbers are unknowns however many stand on a line.
    has_only_numbers = all(VALUE.fullmatch(words[-1]) for words in rows.values())
    may_be_pairs = pairs and not (are_unknowns and not are_nodes and has_only_numbers)
    if may_be_pairs and all(len(words) == 2 for words in rows.values()):
        nodes = _whole({line: words[:1] for line, words in rows.items()})
        return Listed(nodes, True, directions=[_direction(words[1]) for words in rows.values()])
    if are_nodes and are_unknowns:
        raise InputError("its title speaks of nodes and of unknowns; write only node or dof above the numbers")
    listed = _whole(rows)
    widths = {len(words) for words in rows.values()}
    # Equally long lines may be columns. They count as one list only if the numbers increase.
    if len(rows) > 1 and len(widths) == 1 and widths != {1} and any(a >= b for a, b in pairwise(listed)):
        raise InputError(
            f"it has {widths.pop()} columns, and any of them could be the list; "
            "head that column with node or dof, or write one number on each line"
        )
    return Listed(listed, are_nodes, are_unknowns)


def headed_table(text: str) -> Table | None:
    """None unless the columns have headers."""
    above = re.split(r'(?m)^[\s"|]*\d', text, maxsplit=1)[0]
    if "*NSET" in above.upper() or not re.search(r"[^\W\d]", above):
        return None
    # Between blanks, a title of a few words looks like headers. So two of the words must be known ones.
    has_known_headers = any(_count_known_words(line) > 1 for line in above.split("\n")[:SAMPLE])
    try:
        table = parse_table(text, [NODE, UNKNOWN], fewest=1)
    except InputError:
        if has_known_headers:
            raise
        return None
    return table if table.has_headers and (table.separator != " " or has_known_headers) else None


def _count_known_words(line: str) -> int:
    """Zero for a sentence, which is a line with more other words than these."""
    words = [
        header_of(word).name
        for word in re.split(r"[,;\t|]" if re.search(r"[,;\t|]", line) else r"\s+", line)
        if word.strip()
    ]
    known = sum(bool(re.fullmatch(rf"{_KEY}|{_COORDINATE}|dir(ection)?|comp(onent)?|row", word)) for word in words)
    is_one_header = bool(re.fullmatch(_KEY, "".join(words)))
    return 0 if is_one_header or 2 * known < len(words) else known


def _from_columns(table: Table) -> Listed:
    if not NODE.columns_in(table) and UNKNOWN.columns_in(table):
        return Listed(whole_numbers(table, assign(table, [UNKNOWN])[0]), are_nodes=False, are_unknowns=True)
    node, direction = node_and_direction(table)
    if direction is not None:
        return Listed(whole_numbers(table, node), are_nodes=True, directions=directions_in(table, direction))
    others = [j for j, header in enumerate(table.headers) if j != node and not re.fullmatch(_COORDINATE, header.name)]
    others = [j for j in others if any(table.columns[j]) and not (j == 0 and table.counts_rows(j))]
    return Listed(whole_numbers(table, node), are_nodes=True, unexplained=table.titles(others) if others else "")


def node_and_direction(table: Table) -> tuple[int, int | None]:
    """Their columns. A table may lack the directions."""
    if not NODE.columns_in(table):
        numeric = [j for j in range(len(table.headers)) if table.is_numeric(j)]
        raise InputError(f"no header says which of the columns {table.titles(numeric)} has the nodes; call it node")
    node = assign(table, [NODE])[0]
    if DIRECTION.columns_in(table) in ([], [node]):
        return node, None
    if table.headers[node].name == "id" and table.counts_rows(node):
        raise InputError(f"{table.title(node)} may hold nodes, or count the rows; call it node, or remove it")
    return node, assign(table, [NODE, DIRECTION])[1]


def whole_numbers(table: Table, column: int) -> list[int]:
    return [int(number) for number in table.values([column], whole=True)[:, 0].tolist()]


def directions_in(table: Table, column: int) -> list[str]:
    """Numbers like 3 or 3.0, and labels like UZ."""
    return [_direction(cell) for cell in table.filled(column)]


def _direction(word: str) -> str:
    return f"{float(word):g}" if re.fullmatch(r"\d\.\d*(e\+0+)?|\d+\.0*", word, re.IGNORECASE) else word


def _title_and_body(text: str) -> tuple[str, dict[int, str]]:
    """The body is the text of each line that lists something, by its number."""
    title: list[str] = []
    body: dict[int, str] = {}
    has_heading = False
    for number, line in enumerate(REMARK.sub(r"\1", text).split("\n"), 1):
        words = _words(line)
        is_keyword = bool(re.match(r"\s*\*[A-Za-z]", line))
        if line.strip() == '""' and (body or has_heading):
            raise InputError(f"line {number} is an empty cell; fill it, or remove the row")
        if not words or line.strip().startswith("```") or not line.strip("-=| \t"):
            continue
        if COMMENT.match(line) and not is_keyword:
            if not body:
                title.append(line)
            continue
        values = [bool(VALUE.fullmatch(word)) for word in words]
        # Below a heading, a line with a number in it is a damaged entry.
        if body or values[0] or (has_heading and any(values) and not is_keyword):
            body[number] = line.strip(" \t,;|")
        else:
            title.append(line)
            has_heading = bool(re.fullmatch(_KEY, "".join(words).lower())) or is_keyword
    if not body:
        raise InputError("it lists nothing; write one number on each line")
    return "\n".join(title), body


def _words(line: str) -> list[str]:
    """A quoted cell is one word."""
    words = (quoted.strip() or plain for quoted, plain in _WORD.findall(line))
    return [word for word in words if word]


def _whole(rows: dict[int, list[str]]) -> list[int]:
    places = [(line, word) for line, words in rows.items() for word in words]
    try:
        return [int(number) for number in numbers([word for _, word in places], whole=True).tolist()]
    except BadCell as fault:
        line, word = places[fault.index]
        raise InputError(f"line {line}: {word[:30]!r} {fault}") from None


def _generated(numbers: list[int], line: int) -> Iterator[int]:
    first, last, step = [*numbers, 1, 1][:3]
    if len(numbers) not in (2, 3) or step < 1 or not 0 <= last - first <= step * _LONGEST_RANGE:
        raise InputError(f"line {line} is no range of nodes; give the first, the last and the step")
    return iter(range(first, last + 1, step))


def _has_thousands(body: dict[int, str], exists: Callable[[int], bool]) -> bool:
    """Whether lines like 1,204 are one number each. The numbers that the model has decide."""
    grouped = {line: text for line, text in body.items() if not text.isdigit()}
    if not grouped or not all(map(_GROUPED.fullmatch, body.values())):
        return False
    parts = [part for text in grouped.values() for part in re.findall(r"\d+", text)]
    as_one = all(exists(int(re.sub(r"\D", "", text))) for text in grouped.values())
    as_several = all(not part.startswith("0") and exists(int(part)) for part in parts)
    if as_one and as_several:
        line, text = next(iter(grouped.items()))
        raise InputError(
            f"line {line}: {text!r} may be one number or several; write one a line, without thousands marks"
        )
    return as_one or any(part.startswith("0") for part in parts)
