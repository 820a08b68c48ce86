"""A folder that keeps every finished solve, correction and iterate, so that a stopped run can go on.

Each file appears whole, and none depends on the number of ranks. Only the root creates and removes files.
"""

import hashlib
import json
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pmor.backends.backend import Backend
from pmor.backends.journal import Cost, Question, Sample, Saved, Stream
from pmor.backends.planning.groups import GroupOptions
from pmor.errors import InputError
from pmor.io.storage import hdf5
from pmor.io.storage.atomic import move_aside, remove_abandoned, replacing, require_writable
from pmor.io.storage.destination import identities
from pmor.io.storage.identity import differences, identity, solves_hold
from pmor.messages import Remark
from pmor.methods.irka.iteration import InnerResult, Iterate
from pmor.methods.settings import Settings
from pmor.model.matrix import Array
from pmor.model.parameters import NO_RANGES, Ranges
from pmor.model.port_scales import PortScales
from pmor.model.system import System
from pmor.rational.shifts import Shifts

_KIND = "pmor-checkpoint"
_SIDES = "right", "left"
_CORRECTIONS = "correction-*.h5"
_LABEL, _INNER = "problem.h5", "inner.h5"
_PARTS = "iterate-*.h5", "solve-*.h5", _CORRECTIONS, _INNER


class Checkpoint:
    """Implements the back end's Journal and the iteration's Memory."""

    def __init__(
        self, folder: Path, backend: Backend, settings: Settings, ranges: Ranges = NO_RANGES, *, resume: bool
    ) -> None:
        self.folder, self._rows = folder, backend.system.order
        self.notices: list[str] = []
        self.cost = Cost()
        """That of earlier runs."""
        self._solves: dict[str, Path] = {}
        self._of_surrogate: set[Path] = set()
        self._iterates: list[Iterate] = []
        self._inner_result: InnerResult | None = None
        today, label = identity(backend, settings, ranges), folder / _LABEL
        remove_abandoned(folder)
        if resume and label.exists():
            self._resume(backend, today)
            self.notices.append(Remark(f"resuming from {folder} after {self.cost.factorizations} factorisations"))
        else:
            if resume:
                self.notices.append(Remark(f"{folder} holds no checkpoint; starting from the beginning"))
            self._clear()
            with replacing([label]) as scratch, hdf5.create(scratch[label], _KIND) as file:
                file.attrs.update(identity=json.dumps(today), lifted=bool(backend.constraints.lifting.prescribed))
                file["sums"] = backend.fingerprint.sums
                hdf5.write_units(file, backend.units)
        self._label = identities(label)

    def _clear(self) -> None:
        files = _files(self.folder)
        has_work = len(files) > 1 and (self.folder / _LABEL).exists()
        previous = self.folder.with_name(f"{self.folder.name}.previous")
        if not all(map(_is_part, files)):
            aside = move_aside(files, previous)
            self.notices.append(f"files that were in the way of the checkpoint were moved to {aside}")
        elif has_work:
            aside = move_aside(files, previous)
            self.notices.append(f"an unfinished run was moved to {aside}; --resume would have continued it")
        discard(self.folder)

    def require_own(self) -> None:
        """Where locks do not reach from one node to another, a second run can take the folder over."""
        if identities(self.folder / _LABEL) != self._label:
            raise InputError(
                f"another run has taken over {self.folder}, or it was removed; give each run its own --out"
            )

    @contextmanager
    def _adding(self, path: Path) -> Iterator[Path]:
        self.require_own()
        try:
            with replacing([path], lambda written: self.require_own()) as scratch:
                yield scratch[path]
        except InputError:
            # If not even the first solve fitted on the disk, there is nothing to resume.
            if identities(*_files(self.folder)) == self._label:
                discard(self.folder)
            raise

    def _resume(self, backend: Backend, today: dict[str, str]) -> None:
        with hdf5.open_checked(self.folder / _LABEL, _KIND) as file:
            saved, sums = json.loads(file.attrs["identity"]), file["sums"][()] if "sums" in file else None
        different = differences(saved, today)
        if different in ([], ["matrices"]):
            self._load(saved["method"])
        if different == ["matrices"] and self._has_same_matrices(backend, sums):
            self.notices.append("the matrices differ from the checkpoint's only by rounding")
        elif different:
            raise InputError(
                f"{self.folder} is the checkpoint of a different problem (it differs in: {', '.join(different)}); "
                "repeat the original command, or leave out --resume, or choose another --out"
            )

    def _has_same_matrices(self, backend: Backend, sums: Array | None) -> bool:
        """Up to rounding. Earlier releases stored no `sums`."""
        if sums is not None:
            return backend.fingerprint.matches(sums)
        solves = {path: _read_vectors(path) for path in self._solves.values()}
        samples = [saved.sample for saved in solves.values() if saved.sample]
        samples += [sample for iterate in self._iterates for sample in iterate.samples]
        return solves_hold(backend, [solves[path] for path in solves if path in self._of_surrogate], samples)

    def _load(self, method: str) -> None:
        for path in [path for pattern in _PARTS for path in sorted(self.folder.glob(pattern))]:
            with hdf5.open_checked(path, _KIND) as file:
                # Version 1 did not count right-hand sides. Each factorisation had at least one.
                factorizations = int(file.attrs["factorizations"])
                self.cost = max(self.cost, Cost(factorizations, int(file.attrs.get("solves", factorizations))))
                if path.name == _INNER:
                    counts = (int(file.attrs[name]) for name in ("iterations", "outer_iterations"))
                    self._inner_result = InnerResult(
                        _read_iterate(file), hdf5.text_of(file.attrs["stop_reason"]), *counts
                    )
                elif "model" in file:
                    self._iterates.append(_read_iterate(file))
                elif "question" in file.attrs:
                    self._solves[hdf5.text_of(file.attrs["question"])] = path
                    if file.attrs.get("for_surrogate", method == "adaptive"):
                        self._of_surrogate.add(path)

    def saved_vectors(self) -> list[Saved]:
        """What a surrogate is made of: its solves, and then every correction."""
        solves = [path for path in self._solves.values() if path in self._of_surrogate]
        return [_read_vectors(path) for path in [*solves, *sorted(self.folder.glob(_CORRECTIONS))]]

    def recall(self, question: Question) -> Saved | None:
        path = self._solves.get(_key(question))
        return _read_vectors(path) if path else None

    def record(self, question: Question, sample: Sample, cost: Cost, stream: Stream) -> None:
        key = _key(question)
        path = self.folder / f"solve-{cost.factorizations:06d}-{key[:12]}.h5"
        with self._with_vectors(path, cost, stream) as file:
            file.attrs.update(question=key, asked=complex(question.point), for_surrogate=question.for_surrogate)
            _write_sample(file.create_group("sample"), sample)
        self._solves[key] = path
        if question.for_surrogate:
            self._of_surrogate.add(path)

    def record_correction(self, slot: int, cost: Cost, stream: Stream) -> None:
        with self._with_vectors(self.folder / f"correction-{cost.solves:08d}-{slot}.h5", cost, stream):
            pass

    @contextmanager
    def _with_vectors(self, path: Path, cost: Cost, stream: Stream) -> Iterator[Any]:
        """Yield the new file, for what else it is to hold."""
        with self._adding(path) as scratch:
            with hdf5.create(scratch, _KIND) as file:
                file.attrs.update(cost._asdict())
                yield file
            stream(partial(hdf5.reserve, scratch, _SIDES, self._rows))

    def saved_iterates(self) -> list[Iterate]:
        return list(self._iterates)

    def save_iterate(self, iterate: Iterate, cost: Cost) -> None:
        """The solves behind a saved iterate are no longer needed."""
        path = self.folder / f"iterate-{len(self._iterates) + 1:06d}.h5"
        with self._adding(path) as scratch, hdf5.create(scratch, _KIND) as file:
            file.attrs.update(cost._asdict())
            _write_iterate(file, iterate)
        self._iterates.append(iterate)
        for key in [key for key, path in self._solves.items() if path not in self._of_surrogate]:
            self._solves.pop(key).unlink(missing_ok=True)

    def saved_inner_result(self) -> InnerResult | None:
        return self._inner_result

    def save_inner_result(self, result: InnerResult, cost: Cost) -> None:
        with self._adding(self.folder / _INNER) as scratch, hdf5.create(scratch, _KIND) as file:
            file.attrs.update(cost._asdict(), stop_reason=str(result.stop_reason))
            file.attrs.update(iterations=result.iterations, outer_iterations=result.outer_iterations)
            _write_iterate(file, result.best)


def continued(folder: Path, options: GroupOptions, system: System) -> GroupOptions:
    """In the same unknowns and ports as the vectors of the stopped run."""
    if not (folder / _LABEL).exists():
        return options
    with hdf5.open_checked(folder / _LABEL, _KIND) as file:
        lifts, units = bool(file.attrs.get("lifted", False)), hdf5.read_units(file)
    ones = PortScales.ones(system.outputs, system.inputs)
    # Other sizes belong to another problem, which is refused later.
    return replace(options, lifts=lifts, units=units if units and units.shape == ones.shape else ones)


def _files(folder: Path) -> list[Path]:
    """Those that are named like the files of a checkpoint. The label comes first: without it, none exists."""
    return [path for pattern in (_LABEL, *_PARTS) for path in sorted(folder.glob(pattern))]


def _is_part(path: Path) -> bool:
    return hdf5.format_of(path) == _KIND


def require_usable(folder: Path, *, force: bool) -> None:
    """Refuse a folder in which the user's own files have the names of a checkpoint's."""
    require_writable(folder)
    foreign = [path for path in _files(folder) if not _is_part(path)]
    if foreign and not force:
        remedy = "choose another --out, or move it aside with --force and without --resume"
        raise InputError(f"{foreign[0]} is damaged, or no part of a checkpoint; {remedy}")


def discard(folder: Path) -> None:
    """Remove a checkpoint, and nothing that pmor did not write."""
    for path in filter(_is_part, _files(folder)):
        path.unlink()
    # Earlier releases had their scratch files here.
    for path in folder.glob(".????????.partial.*.h5"):
        path.unlink()
    with suppress(OSError):
        folder.rmdir()


def _key(question: Question) -> str:
    parts = question.point, question.derivative, question.right, question.left
    numbers = (b"-" if part is None else (np.asarray(part) + 0j).astype("<c16").tobytes() for part in parts)
    values = json.dumps(question.parameters).encode() if question.parameters else b""
    return hashlib.sha256(b"|".join(numbers) + values).hexdigest()


def _read_vectors(path: Path) -> Saved:
    with hdf5.open_checked(path, _KIND) as file:
        right, left = (hdf5.located(path, file[name]) for name in _SIDES)
        return Saved(_read_sample(file["sample"]) if "sample" in file else None, right, left)


def _write_iterate(file: Any, iterate: Iterate) -> None:
    hdf5.write_system(file.create_group("model"), iterate.model)
    _write_shifts(file.create_group("shifts"), iterate.shifts)
    _write_shifts(file.create_group("following"), iterate.following)
    samples = file.create_group("samples")
    for number, sample in enumerate(iterate.samples):
        _write_sample(samples.create_group(str(number)), sample)


def _read_iterate(file: Any) -> Iterate:
    samples = [_read_sample(file["samples"][number]) for number in sorted(file["samples"], key=int)]
    shifts, following = _read_shifts(file["shifts"]), _read_shifts(file["following"])
    return Iterate(shifts, hdf5.read_system(file["model"]), samples, following)


def _write_sample(group: Any, sample: Sample) -> None:
    group.attrs.update(point=complex(sample.point), uncertainty=sample.uncertainty, refined=sample.refined)
    group["value"] = sample.value
    if sample.parameters:
        group.attrs["parameters"] = json.dumps(sample.parameters)
    if sample.derivative is not None:
        group["derivative"] = sample.derivative


def _read_sample(group: Any) -> Sample:
    derivative = group["derivative"][()] if "derivative" in group else None
    point, uncertainty, refined = (group.attrs[name] for name in ("point", "uncertainty", "refined"))
    parameters = json.loads(group.attrs.get("parameters", "{}"))
    return Sample(complex(point), group["value"][()], derivative, float(uncertainty), bool(refined), parameters)


def _write_shifts(group: Any, shifts: Shifts) -> None:
    group.attrs["paired"] = shifts.paired
    group.update(points=shifts.points, right=shifts.right, left=shifts.left)


def _read_shifts(group: Any) -> Shifts:
    return Shifts(group["points"][()], group["right"][()], group["left"][()], bool(group.attrs["paired"]))
