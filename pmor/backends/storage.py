"""Move distributed vectors to and from files. Each rank writes and reads its own rows."""

from functools import partial

from pmor.backends.commands import Commands
from pmor.backends.journal import Cost, Journal, Question, Reserve, Sample, Saved
from pmor.model.matrix import Array


class Storage:
    """Without a journal, it records and recalls nothing."""

    def __init__(self, commands: Commands) -> None:
        self.journal: Journal | None = None
        self._commands, self._watch = commands, commands.watch

    def recall(self, question: Question) -> Saved | None:
        return self.journal.recall(question) if self.journal else None

    def restore(self, slot: int, saved: Saved) -> None:
        with self._watch.phase("checkpoint"):
            self._commands.restore_vectors(slot, [saved.right, saved.left])

    def record_solve(self, slot: int, question: Question, sample: Sample, cost: Cost) -> None:
        """Of a partial solve only the vectors are kept, as of a correction."""
        if not self.journal:
            return
        stream = partial(self._stream_vectors, slot)
        with self._watch.phase("checkpoint"):
            if not question.is_partial:
                self.journal.record(question, sample, cost, stream)
            elif question.for_surrogate:
                self.journal.record_correction(slot, cost, stream)

    def record_slots(self, count: int, cost: Cost) -> None:
        """Keep the vectors of the first slots for a growing basis, whatever becomes of their solves."""
        for slot in range(count):
            if self.journal:
                with self._watch.phase("checkpoint"):
                    self.journal.record_correction(slot, cost, partial(self._stream_vectors, slot))

    def stream_basis(self, mix: Array, reserve: Reserve) -> None:
        """Write the latest right basis, times `mix`."""
        self._commands.write_staged(reserve(self._commands.stage_basis(mix)))

    def stream_quantity(self, number: int, mix: Array, initial: Array, reserve: Reserve) -> None:
        """Write a quantity of the columns of `initial`, of the prescribed values, and of that basis."""
        self._commands.write_staged(reserve(self._commands.stage_quantity(number, mix, initial)))

    def _stream_vectors(self, slot: int, reserve: Reserve) -> None:
        self._commands.write_staged(reserve(self._commands.stage_vectors(slot)))
