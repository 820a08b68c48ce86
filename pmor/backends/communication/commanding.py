"""The root runs serial code, and the other ranks follow it through the methods that are marked as commands."""

from collections.abc import Callable
from functools import wraps
from inspect import unwrap
from typing import Any, Concatenate, ParamSpec, TypeVar

from pmor import heartbeat
from pmor.backends.communication.team import Team

S = TypeVar("S", bound="Commanded")
P = ParamSpec("P")
T = TypeVar("T")


class Commanded:
    """An object of which every rank of the team holds its own part."""

    team: Team

    def serve(self) -> Any:
        """On the other ranks: carry out commands until the root calls `dismiss`. Return what it gives."""
        nothing: Any = None
        with self.team.abort_on_error():
            while True:
                name, content = self.team.broadcast(nothing)
                if name is None:
                    return content
                self._carry_out(name, *content)

    def dismiss(self, outcome: object) -> None:
        """On the root: let `serve` return this."""
        self.team.broadcast((None, outcome))

    def _carry_out(self, name: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        """Return the result, or the exception that all ranks met. They can then take the next command."""
        method = unwrap(getattr(type(self), name))
        try:
            with self.team.abort_on_error():
                return method(self, *arguments, **keywords)
        except Exception as error:
            return error


def command(method: Callable[Concatenate[S, P], T]) -> Callable[Concatenate[S, P], T]:
    """A call on the root runs the method on all ranks, and gives the root's result. One that is an error is raised.

    The arguments must be picklable. A command must not call another, since the other ranks are not listening then.
    """

    @wraps(method)
    def on_all_ranks(self: S, /, *arguments: P.args, **keywords: P.kwargs) -> T:
        with self.team.abort_on_error(), heartbeat.listening(None):
            self.team.broadcast((method.__name__, (arguments, keywords)))
            outcome = self._carry_out(method.__name__, arguments, keywords)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome

    return on_all_ranks
