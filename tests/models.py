"""Random models, and their responses computed without pmor."""

import re
from dataclasses import dataclass

import numpy as np
import scipy.io
import scipy.linalg

import pmor

KINDS = ("first-order", "descriptor", "second-order", "light", "delay", "two-delays", "complex", "fractional")


@dataclass
class Model:
    """Terms as (text for pmor, the same as a Python function, matrix)."""

    K: list
    B: list
    C: list
    band: tuple
    D: list | None = None
    poles: np.ndarray | None = None

    @property
    def system(self):
        sums = (self.K, self.B, self.C, self.D)
        return pmor.System(
            *(terms and [(text, matrix) for text, _, matrix in terms] for terms in sums), symmetric=False
        )

    def H(self, points, refine=False):
        def at(terms, s):
            return sum(function(s) * matrix for _, function, matrix in terms or [])

        def state(s):
            lu, b = scipy.linalg.lu_factor(at(self.K, s)), at(self.B, s)
            x = scipy.linalg.lu_solve(lu, b)
            if refine:
                residual = b - sum(function(s) * (matrix @ x.astype(np.clongdouble)) for _, function, matrix in self.K)
                x = x + scipy.linalg.lu_solve(lu, residual.astype(complex))
            return x

        return np.array([at(self.C, s) @ state(s) + at(self.D, s) for s in points])

    def dH(self, points):
        """By Cauchy's formula on a small circle."""
        circle = np.exp(2j * np.pi * np.arange(12) / 12)
        radii = [1e-3 * (abs(s.real) or 1e-2 * abs(s)) for s in points]
        rings = zip(points, radii, strict=True)
        return np.array([np.tensordot(1 / circle, self.H(s + r * circle), 1) / (12 * r) for s, r in rings])

    def fine_grid(self, count=700):
        lo, hi = self.band
        omega = [np.geomspace(lo, hi, count), np.linspace(lo, hi, count // 3)]
        if self.poles is not None:
            omega += [self.poles.imag + offset * self.poles.real for offset in (-2, -1, -0.5, 0, 0.5, 1, 2)]
        omega = np.concatenate(omega)
        return np.unique(omega[(omega >= lo) & (omega <= hi)])

    def errors(self, reduced, refine=False):
        """The peak and the pointwise error on a grid that holds every resonance."""
        s = 1j * self.fine_grid()
        return errors(self.H(s, refine), reduced.response(s))


def errors(truth, approximation):
    size, miss = (np.linalg.norm(values, 2, axis=(1, 2)) for values in (truth, truth - approximation))
    return miss.max() / size.max(), (miss / size).max()


def constant(matrix):
    return [("1", lambda s: 1, matrix)]


def first_order(E, A, B, C, band):
    poles = scipy.linalg.eigvals(A, E)
    K = [("s", lambda s: s, E), ("-1", lambda s: -1, A)]
    return Model(K, constant(B), constant(C), band, poles=poles[np.isfinite(poles)])


def second_order(M, D, K, B, C, band):
    zero, one = np.zeros_like(M), np.eye(len(M))
    unit = band[1]
    poles = unit * np.linalg.eigvals(np.block([[zero, one], [-np.linalg.solve(M, np.hstack([K / unit**2, D / unit]))]]))
    terms = [("s**2", lambda s: s**2, M), ("s", lambda s: s, D), ("1", lambda s: 1, K)]
    return Model(terms, constant(B), constant(C), band, poles=poles)


def random_model(kind, seed, *, n=None, inputs=None, outputs=None, scaled=True):
    """Sizes, ports, frequency scale, damping and the strength of the modes all vary with the seed."""
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n = n or 2 * int(rng.integers(20, 50))
    m, p = inputs or int(rng.integers(1, 5)), outputs or int(rng.integers(1, 5))
    unit = float(10 ** rng.uniform(-3, 7)) if scaled else 1.0
    band = (unit * 10 ** rng.uniform(-2, -0.3), unit * 10 ** rng.uniform(0, 0.8))
    rotation = np.linalg.qr(rng.standard_normal((n, n)))[0]
    strength = 10 ** rng.uniform(-2.5, 0, n)
    B = rotation @ (strength[:, None] * rng.standard_normal((n, m)))
    C = (rng.standard_normal((p, n)) * strength) @ rotation.T
    frequencies = unit * 10 ** rng.uniform(-1, 3, n)
    frequencies[1] = frequencies[0] = np.sqrt(band[0] * band[1])

    def rotated(matrix):
        return rotation @ (np.diag(matrix) if matrix.ndim == 1 else matrix) @ rotation.T

    if kind in ("first-order", "descriptor"):
        decays = frequencies * 10 ** rng.uniform(-3, 0, n)
        blocks = [[[-a, w], [-w, -a]] for a, w in zip(decays[: n // 2], frequencies, strict=False)]
        A, E = scipy.linalg.block_diag(*blocks), np.eye(n)
        if kind == "first-order":
            return first_order(E, rotated(A), B, C, band)
        E[-10:] = 0
        A[-10:] += unit * 0.1 * rng.standard_normal((10, n))
        mixing = 10 ** rng.uniform(-2, 2, (n, 1)) * rng.standard_normal((n, n))
        return first_order(mixing @ rotated(E), mixing @ rotated(A), mixing @ B, C, band)
    if kind == "complex":
        poles = frequencies * (1j * rng.choice([-1, 1], n) - 10 ** rng.uniform(-2.5, 0, n))
        return first_order(np.eye(n), rotated(poles), B + 1j * B[::-1], C - 0.5j * C[:, ::-1], band)
    if kind in ("second-order", "light", "fractional"):
        frequencies = np.minimum(frequencies, 100 * unit)
        ratios = 10 ** (rng.uniform(-5, -3, n) if kind == "light" else rng.uniform(-2.5, -0.5, n))
        M, D, K = (rotated(d) for d in (np.ones(n), 2 * ratios * frequencies, frequencies**2))
        model = second_order(M, (D + D.T) / 2, (K + K.T) / 2, B, C, band)
        if kind == "fractional":
            core = rotated(0.1 * rng.uniform(size=n) * frequencies**2)
            model.K.append((f"(s/{unit!r})**0.6", lambda s: (s / unit) ** 0.6, (core + core.T) / 2))
        elif seed % 2:
            model.C.append((f"s/{unit!r}", lambda s: s / unit, C[::-1, ::-1]))
        return model
    model = first_order(np.eye(n), rotated(-frequencies), B, C, band)
    model.poles = None
    for tau in (rng.uniform(0.5, 4, 1 + (kind == "two-delays")) / unit).tolist():
        feedback = rotated(np.sqrt(np.outer(frequencies, frequencies)) * rng.standard_normal((n, n))) * 0.2 / n**0.5
        model.K.append((f"exp(-{tau!r}*s)", lambda s, tau=tau: np.exp(-tau * s), feedback))
    if kind == "two-delays":
        model.B.append((f"exp(-{tau!r}*s)", lambda s: np.exp(-tau * s), B[::-1]))
        model.D = constant(1e-2 / unit * rng.standard_normal((p, m)))
    return model


def write_problem(model, folder, extra=""):
    """Store a model as a problem file with a MAT file beside it."""
    lines, matrices = [f"band = [{float(model.band[0])!r}, {float(model.band[1])!r}]"], {}
    for role in "KBCD":
        for number, (text, _, matrix) in enumerate(getattr(model, role) or []):
            matrices[f"{role}{number}"] = matrix
            lines += [f"[[{role}]]", f'matrix = "model.mat:{role}{number}"', f'coefficient = "{text}"']
    scipy.io.savemat(folder / "model.mat", matrices)
    (folder / "model.toml").write_text("\n".join([*lines, extra]))
    return folder / "model.toml"


def chain(n=60, *, symmetric=True):
    """Damped masses on springs, with two inputs and three outputs. StrAIKA converges on it."""
    K = 400 * (2 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1))
    if not symmetric:
        K += 0.02 * (np.eye(n, k=1) - np.eye(n, k=-1))
    ports = np.eye(n)[[n // 7, n // 2 + 1, n - 1]]
    return second_order(np.diag(np.linspace(1, 2, n)), 0.01 * np.eye(n) + 1e-3 * K, K, ports[:2].T, ports, (0.5, 3.0))


def rescaled(model, rng, decades=8, time_decades=9):
    """The same H in other units: rows and columns times up to 10**decades, and time times up to 10**time_decades."""
    n = len(model.K[0][2])
    rows, columns = 10 ** rng.uniform(0, decades, (2, n))
    speed = float(10 ** rng.uniform(-time_decades, time_decades))

    def scaled(terms, factor):
        return terms and [
            (re.sub(r"\bs\b", f"(s/{speed!r})", text), lambda s, f=function: f(s / speed), matrix * factor)
            for text, function, matrix in terms
        ]

    K, B, C = scaled(model.K, np.outer(rows, columns)), scaled(model.B, rows[:, None]), scaled(model.C, columns)
    band = tuple(speed * end for end in model.band)
    return Model(K, B, C, band, scaled(model.D, 1)), speed


def growing_poles(system):
    """Of a small polynomial model, by QZ on its companion pencil. Zero and infinity have a margin for rounding."""
    P = system.K.by_power()
    degree, n = len(P) - 1, P.shape[1]
    unit = (np.linalg.norm(P[0]) / np.linalg.norm(P[-1])) ** (1 / degree)
    P = P * unit ** np.arange(degree + 1)[:, None, None] / np.linalg.norm(P[0])
    E, A = np.eye(degree * n), np.eye(degree * n, k=n)
    E[-n:, -n:], A[-n:] = P[-1], -np.hstack(list(P[:-1]))
    poles = scipy.linalg.eigvals(A, E)
    return unit * poles[(abs(poles) < 1e11) & (poles.real > 1e-9 * np.maximum(abs(poles), 1))]


def conduction(side=14, flow=0.0):
    """A cooled square of two materials, with two sources and three sensors. A flow makes it unsymmetric."""
    n, steps = side**2, np.diff(np.eye(side), axis=0)
    gradient = np.vstack([np.kron(np.eye(side), steps), np.kron(steps, np.eye(side))])
    conductances = np.where(abs(gradient) @ (np.arange(n) % side > side / 2) > 1, 300.0, 1.0)
    A = gradient.T @ (conductances[:, None] * gradient) + np.diag(np.arange(n) < side) * 0.5
    A += flow * np.kron(np.eye(side) - np.eye(side, k=-1), np.eye(side))
    ports = np.eye(n)[[n // 5, n // 2 + 3, n - 2, n // 3, 2 * side + 1]]
    K = [("s", lambda s: s, np.diag(np.linspace(1, 3, n))), ("-1", lambda s: -1, -A)]
    return Model(K, constant(ports[:2].T), constant(ports[2:]), (1e-3, 3.0))
