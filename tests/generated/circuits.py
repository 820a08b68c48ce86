"""Generated RLC networks, and ngspice as their judge."""

import re
import subprocess
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

BAND, PINS = (1e6, 2e9), ("a", "b", "c", "d")


def grid(nodes: int, seed: int = 0) -> str:
    """A subcircuit with about this many nodes: a mesh of wires with capacitors, fed through bond wires."""
    side, rng = round(nodes**0.5), np.random.default_rng(seed)
    places = zip(((0.1, 0.1), (0.2, 0.8), (0.5, 0.5), (0.9, 0.7)), PINS, strict=True)
    names = {(int(side * x), int(side * y)): pin for (x, y), pin in places}

    def node(i: int, j: int) -> str:
        return names.get((i, j), f"n{i}_{j}")

    lines = ["* a power grid", f".subckt grid {' '.join(PINS)}"]
    for i, j in np.ndindex(side, side):
        lines += [f"C{i}_{j} {node(i, j)} 0 {rng.uniform(0.5, 1.5) * 2000 / side**2:.5g}p"]
        for way, (k, m) in zip("xy", ((i + 1, j), (i, j + 1)), strict=True):
            if max(k, m) < side:
                lines += [f"R{way}{i}_{j} {node(i, j)} {node(k, m)} {rng.uniform(0.02, 0.06):.4g}"]
    for number, (i, j) in enumerate(rng.integers(0, side, (12, 2))):
        lines += [f"Lb{number} {node(i, j)} pad{number} {rng.uniform(1, 3):.3g}n", f"Rb{number} pad{number} 0 50m"]
    return "\n".join([*lines, ".ends", ""])


def ngspice(folder: Path, cards: Sequence[str], saved: Sequence[str], timeout: float = 120) -> np.ndarray:
    """Run one analysis. The columns are the frequency or the time, and then what is saved."""
    text = "\n".join(["a test bench", *cards, *(f".save {name}" for name in saved), ".end", ""])
    (folder / "bench.cir").write_text(text)
    (folder / "bench.raw").unlink(missing_ok=True)
    command = ["ngspice", "-b", "-n", "-r", "bench.raw", "bench.cir"]
    run = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=timeout, stdin=subprocess.DEVNULL)
    if run.returncode or re.search(r"(?i)error|singular|too small", run.stderr):
        raise RuntimeError(run.stdout[-1000:] + run.stderr[-2000:])
    head, _, body = (folder / "bench.raw").read_bytes().partition(b"Binary:\n")
    names = re.findall(r"^\t\d+\t(\S+)", head.decode(), re.MULTILINE)
    table = np.frombuffer(body, complex if b"Flags: complex" in head else float).reshape(-1, len(names))
    return table[:, [0, *(names.index(name.lower()) for name in saved)]]


def port_voltages(folder: Path, netlist: str, call: str, timeout: float = 120) -> tuple[np.ndarray, float]:
    """Over the band, for a current into each pin. Also the seconds that ngspice took."""
    sources = [f"I{pin} 0 {pin} AC {1 + j} {70 * j}" for j, pin in enumerate(PINS)]
    cards = [f".include {netlist}", f"X1 {' '.join(PINS)} {call}", *sources, f".ac dec 6 {BAND[0]} {BAND[1]}"]
    start = time.perf_counter()
    return ngspice(folder, cards, [f"v({pin})" for pin in PINS], timeout)[:, 1:], time.perf_counter() - start


def ladder(seed: int) -> str:
    """A power rail: sections of R and L, each with a lossy capacitor. Each kind of value spans five decades."""
    rng, lines = np.random.default_rng(seed), ["* a power rail", ".subckt rail p0 die"]
    sections, lowest = rng.integers(3, 20), {"R": 1e-4, "L": 1e-12, "C": 1e-9}

    def add(letter: str, a: str, b: str) -> None:
        lines.append(f"{letter}{len(lines)} {a} {b} {lowest[letter] * 10 ** rng.uniform(0, 5):.3g}")

    for j in range(sections):
        end = f"p{j + 1}" if j + 1 < sections else "die"
        add("R", f"p{j}", f"q{j}"), add("L", f"q{j}", end)
        add("C", f"q{j}", f"r{j}"), add("R", f"r{j}", f"t{j}"), add("L", f"t{j}", "0")
    # The regulator and the chip may be there or not, so a port may be inductive, capacitive or floating.
    if rng.random() < 0.7:
        add("R", "p0", "v"), add("L", "v", "0")
    if rng.random() < 0.5:
        add("C", "die", "0")
    return "\n".join([*lines, ".ends", ""])
