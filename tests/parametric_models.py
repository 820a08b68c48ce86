"""Random models with parameters, and their errors measured without pmor."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy.io
from models import Model, errors

import pmor

KINDS = ("conduction", "stiffness", "delay", "convection", "ports", "fractional")
_FUNCTIONS = {name: getattr(np, name) for name in ("exp", "sqrt", "cos", "sin")}


@dataclass
class Family:
    """Terms as (text, matrix). Python itself evaluates the texts."""

    sums: dict
    band: tuple
    ranges: dict

    @property
    def system(self):
        return pmor.System(
            **self.sums, symmetric=False, constants={name: sum(ends) / 2 for name, ends in self.ranges.items()}
        )

    def at(self, values):
        def term(text, matrix):
            code = compile(text, "coefficient", "eval")
            return text, lambda s: eval(code, _FUNCTIONS | values | {"s": s}), matrix

        return Model(band=self.band, **{role: [term(*pair) for pair in terms] for role, terms in self.sums.items()})

    def trial_values(self, count):
        """Up to `count` corners, and as many points within."""
        rng, ends = np.random.default_rng(99), np.array(list(self.ranges.values()), dtype=float)
        corners = rng.permutation(list(product(*ends)))[:count]
        shares = rng.random((count, len(ends)))
        with np.errstate(all="ignore"):
            geometric = ends[:, 0] ** (1 - shares) * ends[:, 1] ** shares
        within = np.where(ends[:, 0] > 0, geometric, ends[:, 0] + shares * np.diff(ends).T)
        return [dict(zip(self.ranges, map(float, row), strict=True)) for row in (*corners, *within)]

    def worst_errors(self, reduced, count=4, points=200):
        """Peak and pointwise. The grid also holds the reduced model's resonances."""
        found = []
        for values in self.trial_values(count):
            small = reduced.at(**values)
            tips = small.poles().values.imag if small.K.degree == 2 else []
            s = 1j * np.r_[np.geomspace(*self.band, points), [tip for tip in tips if tip > self.band[0]]]
            found.append(errors(self.at(values).H(s), small.response(s)))
        return np.max(found, axis=0)

    def write(self, folder, extra=""):
        lines, matrices = [f"band = {list(map(float, self.band))}", "[parameters]"], {}
        lines += [f"{name} = {list(ends)}" for name, ends in self.ranges.items()]
        for role, terms in self.sums.items():
            for number, (text, matrix) in enumerate(terms):
                matrices[f"{role}{number}"] = matrix
                lines += [f"[[{role}]]", f'matrix = "model.mat:{role}{number}"', f'coefficient = "{text}"']
        scipy.io.savemat(folder / "model.mat", matrices)
        (folder / "model.toml").write_text("\n".join([*lines, extra]))
        return folder / "model.toml"


def segments(n, count, rng):
    """The stiffness of a line of n unknowns between two walls, cut into parts."""
    strain, springs = np.diff(np.eye(n + 2)[:, 1:-1], axis=0), n**2 * rng.uniform(0.5, 1.5, n + 1)
    return [strain[own].T @ (springs[own, None] * strain[own]) for own in np.array_split(np.arange(n + 1), count)]


def random_family(kind, seed, *, n=None, count=None):
    rng = np.random.default_rng([seed, KINDS.index(kind)])
    n, count = n or int(rng.integers(50, 80)), count or int(rng.integers(1, 4))
    names, (fixed, *parts) = [f"p{j}" for j in range(count)], segments(n, count + 1, rng)
    mass, whole = np.diag(rng.uniform(0.5, 1.5, n)), fixed + sum(parts)
    B, C = (np.eye(n)[rng.choice(n, rng.integers(1, 4), replace=False)] for _ in range(2))
    sums, varied = {"B": [("1", B.T)], "C": [("1", C)]}, [("1", fixed), *zip(names, parts, strict=True)]
    if kind == "conduction":
        ranges = {name: (10 ** rng.uniform(-3, -1), 10 ** rng.uniform(0, 2)) for name in names}
        return Family(sums | {"K": [("s", mass), *varied]}, (0.1, 3e3), ranges)
    if kind == "stiffness":
        damping = 10 ** rng.uniform(-4, -1.5) * (5 * mass + whole / 50)
        K = [("s**2", mass), ("s", damping), *varied]
        return Family(sums | {"K": K}, (1, rng.uniform(10, 25)), dict.fromkeys(names, (0.5, 2)))
    if kind == "delay":
        feedback = np.diag(np.sin(np.linspace(0, np.pi, n)))
        K = [("s", mass), ("1", whole + 6 * feedback), ("gain*exp(-tau*s)", feedback)]
        return Family(sums | {"K": K}, (0.1, 60), {"tau": (0.02, rng.uniform(0.3, 1)), "gain": (-5, 12)})
    if kind == "convection":
        K = [("s", mass), ("nu", whole), ("v", n * (np.eye(n) - np.eye(n, k=-1)))]
        return Family(sums | {"K": K}, (0.1, 300), {"nu": (0.05, 1), "v": (0, rng.uniform(2, 10))})
    if kind == "ports":
        sums["B"] = [("cos(angle)", B.T), ("sin(angle)*exp(-lag*s)", np.roll(B.T, n // 3, axis=0))]
        sums["D"] = [("1e-4*angle", np.ones((len(C), len(B))))]
        return Family(sums | {"K": [("s", mass), ("1", whole)]}, (0.1, 300), {"angle": (0, 1.5), "lag": (0, 0.05)})
    K = [("s**2", mass), ("1", whole), ("(tau*s)**alpha", parts[0] + 0.1 * whole)]
    return Family(sums | {"K": K}, (1, 15), {"tau": (1e-4, 0.1), "alpha": (0.3, 1)})


def crossing_modes(n=12):
    """Hidden by a rotation: the squared frequency of one mode is k, and the others' are 4, 9, 16, ..."""
    rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((n, n)))[0]
    first, others = np.eye(n)[0], np.r_[0, np.arange(2, n + 1) ** 2]
    K = [("s**2 + 0.02*s", np.eye(n)), *((c, rotation * d @ rotation.T) for c, d in (("k", first), ("1", others)))]
    port = rotation @ np.ones((n, 1))
    return Family({"K": K, "B": [("1", port)], "C": [("1", port.T)]}, (0.5, 4.5), {"k": (1, 12)})
