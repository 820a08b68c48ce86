"""The paper's public models. Their matrices come from PMOR_DATA, else the cache, else their repositories."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pmor.errors import InputError
from pmor.io.matrices import open_matrix_file
from pmor.io.problems.problem import Problem
from pmor.model.band import as_band
from pmor.model.matrix import Matrix
from pmor.model.system import System

_SERVER = "https://raw.githubusercontent.com"
_NLEVP = "ftisseur/nlevp/1284e6738ebacd80e028d53aa94757f1d41ae983/private"
_SLICOT = "JuliaReach/ReachabilityBenchmarks/f6e642f445ba1206da52fd7bf906379c90ee0360/models/SLICOT"


@dataclass(frozen=True)
class Source:
    location: str
    sha256: str

    @property
    def name(self) -> str:
        return self.location.rsplit("/", 1)[1]


SOURCES = {
    "iss": Source(f"{_SLICOT}/iss/iss.mat", "af141cbb94286f9b673a2db1f1513254f72c17934329958b71691f770f99272a"),
    "sandwich-beam": Source(
        f"{_NLEVP}/sandwich_beam_3360.mat", "6ee7a5b76ab8a26e2baf68c841dbe508616845ddb979c228630c42fd67ac3589"
    ),
    "rf-gun": Source(f"{_NLEVP}/gun.mat", "5a70830d16ee161828f222864e5483778bf0871c1628e35867f9ab4e91d413b0"),
}
NAMES = tuple(SOURCES)


def _local(name: str) -> Path | None:
    root = os.environ.get("PMOR_DATA")
    places = (Path(root, "models", name), Path(root, name)) if root else ()
    return next((path for path in places if path.is_file()), None)


def fetch(source: Source) -> Path:
    """PMOR_CACHE moves the cache, and PMOR_MIRROR names a server with the same paths."""
    if path := _local(source.name):
        return path
    import pooch

    cache = Path(os.environ.get("PMOR_CACHE") or pooch.os_cache("pmor"))
    url = f"{os.environ.get('PMOR_MIRROR', _SERVER).rstrip('/')}/{source.location}"
    try:
        return Path(pooch.retrieve(url, f"sha256:{source.sha256}", fname=source.name, path=cache))
    except (OSError, ValueError) as error:
        cause = "its checksum is wrong" if "hash" in str(error).lower() else type(error).__name__
        raise InputError(
            f"cannot download {url} ({cause}); fetch it on another machine and put it at {cache / source.name}, "
            "or in the folder that PMOR_DATA names"
        ) from None


def problem(name: str) -> Problem:
    file = open_matrix_file(fetch(SOURCES[name]))

    def matrix(variable: str) -> Matrix:
        return file.get(variable).matrix

    if name == "iss":
        A = matrix("A")
        system = System([("s", np.eye(A.shape[0])), (-1, A)], matrix("B"), matrix("C"))
        return Problem(name, system, as_band((1e-2, 1e3)))
    n = matrix("M").shape[0]
    if name == "sandwich-beam":
        core = "(G0 + Ginf*(s*tau)**alpha) / (1 + (s*tau)**alpha)"
        K = [("s**2", matrix("M")), (1, matrix("Ke")), (core, matrix("Kv"))]
        # Ginf is as in the code of the NLEVP collection.
        constants = {"G0": 3.504e5, "Ginf": 3.062e9, "tau": 8.23e-9, "alpha": 0.675}
        tip = np.eye(1, n, n - 1)
        return Problem(name, System(K, [(0.01, tip.T)], tip, constants=constants), as_band((10, 1e4)))
    # These are the paper's coefficients, which differ from NLEVP's and leave the cavity undamped.
    ports = [(f"1j*sqrt(s**2 - sigma{j}**2)", matrix(f"W{j}")) for j in (1, 2)]
    K = [("s**2", matrix("M")), (1, matrix("K")), *ports]
    # The paper's input is a normal random vector too, but it is not published.
    load = np.random.default_rng(0).standard_normal(n)
    system = System(K, load, np.eye(1, n), constants={"sigma1": 0.0, "sigma2": 108.8774})
    return Problem(name, system, as_band((1, 160)))
