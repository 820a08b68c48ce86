"""Seeded transients and RMS values of lightly damped and thermal models, with the answers of their full modal sums."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

import pmor


@dataclass
class Case:
    """K(s) = (s**2 + alpha s) M + (1 + beta s) K, or s M + K if it is thermal."""

    M: np.ndarray
    K: np.ndarray
    B: np.ndarray
    C: np.ndarray
    is_thermal: bool

    def __post_init__(self):
        self.squares, modes = scipy.linalg.eigh(self.K, self.M)
        self.residues = np.einsum("ok,ki->koi", self.C @ modes, modes.T @ self.B)
        self.rates = self.squares if self.is_thermal else np.sqrt(self.squares)
        self.alpha = self.beta = 0.0

    @property
    def system(self):
        if self.is_thermal:
            return pmor.System([("s", self.M), (1, self.K)], self.B, self.C)
        return pmor.System([(f"s**2 + {self.alpha}*s", self.M), (f"1 + {self.beta}*s", self.K)], self.B, self.C)

    @property
    def modes(self):
        """The poles, and their residues."""
        if self.is_thermal:
            return -self.squares + 0j, self.residues + 0j
        decay = (self.alpha + self.beta * self.squares) / 2
        root = np.sqrt(decay**2 - self.squares + 0j)
        fast = -decay - root
        residues = self.residues / (2 * root)[:, None, None]
        return np.r_[self.squares / fast, fast], np.concatenate([residues, -residues])

    def transient(self, times, table, derivative):
        """Each mode is stepped exactly. The input is linear between the rows of the table."""
        poles, residues = self.modes
        grid = np.union1d(times, table[0])
        u = np.column_stack([np.interp(grid, table[0], column) for column in table[1].T])
        z, found = np.zeros((len(poles), u.shape[1]), dtype=complex), []
        # The second derivative is the first one's response to the slope of the input.
        weights = residues * poles[:, None, None] ** derivative
        direct = (residues * poles[:, None, None] ** (derivative - 1)).sum(axis=0) if derivative else 0 * residues[0]
        for j in range(len(grid)):
            found.append((np.einsum("koi,ki->o", weights, z) + direct @ u[j]).real)
            if j + 1 < len(grid):
                x = poles[:, None] * (grid[j + 1] - grid[j])
                level = np.expm1(x) / poles[:, None]
                slope = np.where(abs(x) > 1e-4, (np.expm1(x) - x) / x, x / 2 + x**2 / 6) / poles[:, None]
                z = np.exp(x) * z + level * u[j] + slope * (u[j + 1] - u[j])
        return np.array(found)[np.searchsorted(grid, times)]

    def rms(self, low, high, derivative):
        """Under a density of 1 per hertz on each input, between two frequencies in rad/s."""
        poles, residues = self.modes
        near = (poles.imag[:, None] + poles.real[:, None] * np.sinh(np.linspace(-7, 7, 301))).ravel()
        omega = np.unique(np.r_[np.geomspace(low, high, 4000), near[(near > low) & (near < high)]])
        H = np.einsum("wk,koi->woi", 1 / (1j * omega[:, None] - poles), residues, optimize=True)
        psd = (abs(H) ** 2).sum(axis=2) * omega[:, None] ** (2 * derivative)
        return np.sqrt(np.diff(omega) @ (psd[1:] + psd[:-1]) / (4 * np.pi))


def _differences(n):
    return np.eye(n) - np.eye(n, k=-1)


def _rod(rng):
    strain = _differences(n := int(rng.integers(40, 100)))
    return np.diag(rng.uniform(0.8, 1.2, n)), 1e8 * strain.T @ strain, np.eye(n), 2e11 * strain


def _beam(rng):
    elements = int(rng.integers(25, 45))
    h = 1 / elements
    lengths = np.outer([1, h, 1, h], [1, h, 1, h])
    k = np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * lengths / h**3
    m = np.array([[156, 22, 54, -13], [22, 4, 13, -3], [54, 13, 156, -22], [-13, -3, -22, 4]]) * lengths * h / 420
    K, M = np.zeros((2, 2 * elements + 2, 2 * elements + 2))
    for first in range(0, 2 * elements, 2):
        K[first : first + 4, first : first + 4] += 3e3 * k
        M[first : first + 4, first : first + 4] += 3 * m
    unknowns = np.eye(2 * elements)
    return M[2:, 2:], K[2:, 2:], unknowns[::2], 1e9 * _differences(elements) @ unknowns[1::2]


def _membrane(rng):
    x, y = (_differences(n) for n in rng.integers(8, 13, 2))
    along, across = np.kron(x, np.eye(len(y))), np.kron(np.eye(len(x)), y)
    unknowns = np.eye(len(along))
    return unknowns, 1e6 * (along.T @ along + rng.uniform(0.5, 2) * across.T @ across), unknowns, 1e9 * along


def random_case(rng):
    """With the top of a band that holds some of its modes."""
    is_thermal = rng.random() < 1 / 3
    M, K, places, strains = rng.choice([_rod, _membrane] if is_thermal else [_rod, _beam, _membrane])(rng)
    inputs, outputs = rng.integers(1, 3), rng.integers(1, 4)
    B = places[rng.choice(len(places), inputs, replace=False)].T
    rows = [(strains if rng.random() < 0.25 else places)[rng.integers(len(places))] for _ in range(outputs)]
    if rng.random() < 0.3:
        rows[0] = B[:, 0]
    case = Case(M, K, B, np.array(rows), is_thermal)
    if is_thermal:
        return case, case.rates[0] * 10 ** rng.uniform(1, 3.5)
    top = case.rates[rng.integers(2, 14)] * rng.uniform(1, 1.1)
    share, ratio = rng.choice([0, 0.5, 1]), 10 ** rng.uniform(-3.5, -1.5)
    case.alpha, case.beta = 2 * ratio * share * case.rates[1], 2 * ratio * (1 - share) / top
    return case, top


def random_table(rng, top, inputs):
    """A pulse, a burst, a ramp or a noisy record, whose main frequency lies between 1% of the top and just above it."""
    period = 2 * np.pi / (top * 10 ** rng.uniform(-2, 0.2))
    kind = rng.choice(["smooth pulse", "half sine", "burst", "ramp", "record"])
    t = np.linspace(0, period * rng.uniform(6, 12), int(rng.choice([301, 601, 1001])))
    if kind == "record":
        phases = rng.uniform(0, 2 * np.pi, 12) + 2 * np.pi * t[:, None] / period * rng.uniform(0.1, 1, 12)
        u = np.sin(phases).sum(axis=1) * np.sin(np.pi * t / t[-1]) ** 2
    elif kind == "burst":
        u = np.sin(2 * np.pi * t / period) * np.sin(np.pi * t / t[-1]) ** 2
    elif kind == "ramp":
        u = np.minimum(t / period, 1)
    else:
        u = np.sin(np.pi * t / period) ** (2 if kind == "smooth pulse" else 1) * (t < period)
    return t, u[:, None] * rng.uniform(0.5, 2, inputs)


def outcomes(seed, count=4):
    """For some results of one reduced model: the true error, the message of a failure, and the result."""
    rng = np.random.default_rng(seed)
    case, top = random_case(rng)
    goal = {"tol": rng.choice([1e-2, 1e-3, 1e-4, 1e-4, 1e-5]), "error": rng.choice(["output"] * 4 + ["peak"])}
    model, inputs = pmor.reduce(case.system, (0, top), **goal).model, case.B.shape[1]
    for number in range(count):
        derivative = int(rng.choice([0, 0, 1] if case.is_thermal else [0, 0, 1, 2]))
        try:
            message = None
            if is_random := number == 0:
                high = top * 10 ** rng.uniform(-1, 0.3)
                low = high * 10 ** rng.uniform(-2, -0.3)
                result = model.random(
                    (np.array([low, high]) / (2 * np.pi), np.ones((2, inputs))), derivative=derivative
                )
            else:
                result = model.simulate(input=(table := random_table(rng, top, inputs)), derivative=derivative)
        except pmor.AccuracyError as error:
            message, result = str(error), error.result
        if is_random:
            yield abs(result.rms / case.rms(low, high, derivative) - 1).max(), message, result
        else:
            truth = case.transient(result.times, table, derivative)
            yield (abs(result.outputs - truth).max(axis=0) / abs(truth).max(axis=0)).max(), message, result
