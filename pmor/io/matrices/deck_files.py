"""The text of a solver's input, and the files that it includes."""

from dataclasses import dataclass
from pathlib import Path

from pmor.encoding import read_text
from pmor.errors import InputError

_DEEPEST_INCLUDE = 20


@dataclass(frozen=True)
class DeckFile:
    path: Path
    included_by: tuple[Path, ...] = ()
    """The files through which it was reached, from the main file on."""

    def lines(self) -> list[str]:
        return read_text(self.path).splitlines()

    def including(self, name: str) -> "DeckFile":
        """The file of this name beside the main file, where a solver looks, or else beside this one."""
        chain = *self.included_by, self.path
        options = (folder / name.replace("\\", "/") for folder in (chain[0].parent, self.path.parent))
        path = next((option for option in options if option.is_file()), None)
        if path is None:
            raise InputError(f"{self.path.name} includes {name}, which is missing; put it beside {chain[0].name}")
        if any(map(path.samefile, chain)):
            raise InputError(f"{self.path.name} includes {name}, which so includes itself; remove that line")
        if len(chain) >= _DEEPEST_INCLUDE:
            raise InputError(f"{name} is included through {len(chain)} files; join some of them")
        return DeckFile(path, chain)

    def error_in(self, line: int, cause: object) -> InputError:
        return InputError(f"line {line} of {self.path.name}: {cause}" if self.included_by else f"line {line}: {cause}")
