"""Figures and axes in one style. They use no pyplot, so that they need no display and leave no global state."""

import io
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from pmor.model.band import Band
from pmor.model.matrix import Array

SHADE, MARK, LIMIT = "#e3edf7", "black", "#c0392b"
_WIDTH, _LEFT, _RIGHT, _BOTTOM, _TOP = 8.5, 0.85, 0.2, 0.52, 0.32

Marks = tuple[Array, Array]
"""Frequencies, and values there."""


def new_figure(
    height: float,
    rows: int = 1,
    columns: int = 1,
    *,
    left: float = _LEFT,
    right: float = _RIGHT,
    gap: float | None = None,
) -> tuple[Figure, Any]:
    """With fixed margins in inches, since matplotlib's own layout draws everything twice."""
    figure = Figure(figsize=(_WIDTH, height))
    margins = {
        "left": left / _WIDTH,
        "right": 1 - right / _WIDTH,
        "bottom": _BOTTOM / height,
        "top": 1 - _TOP / height,
    }
    axes = figure.subplots(rows, columns, gridspec_kw={**margins, "hspace": gap or 0.08 * rows, "wspace": 0.25})
    for ax in figure.axes:
        ax.grid(color="#d8d8d8", linewidth=0.5)
        ax.set_axisbelow(True)
        # Placing labels by hand spares measuring every tick for each.
        ax.xaxis.set_label_coords(0.5, -0.28 / (height * ax.get_position().height))
        ax.yaxis.set_label_coords(-0.62 / (_WIDTH * ax.get_position().width), 0.5)
        ax.set_title("", y=1)
    return figure, axes


def logarithmic(axis: Any, ticks: int = 7) -> None:
    """Plain labels and no minor ticks: mathtext and ticks are what makes matplotlib slow."""
    axis.axes.set(**{f"{axis.axis_name}scale": "log"})
    axis.set_major_locator(LogLocator(numticks=ticks))
    axis.set_major_formatter(plain)
    axis.set_minor_locator(NullLocator())


def plain(value: float, position: int) -> str:
    text = f"{value:g}" if not value or 1e-3 < abs(value) < 1e5 else f"{value:.0e}"
    return text.replace("e+", "e").replace("e0", "e").replace("e-0", "e-")


def _label_decades(axis: Any) -> None:
    """Once the data are drawn, a short logarithmic axis gets labels between its decades."""
    lo, hi = axis.get_view_interval()
    if hi < 500 * lo:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)) if hi > 8 * lo else MaxNLocator(5))
        axis.set_major_formatter("{x:g}")


def image_bytes(figure: Figure, form: str = "png") -> bytes:
    stream = io.BytesIO()
    for ax in figure.axes:
        if ax.get_yscale() == "log":
            _label_decades(ax.yaxis)
    with rc_context({"svg.fonttype": "none"}):
        figure.savefig(stream, format=form, dpi=150)
    return stream.getvalue()


def frequency_axis(ax: Any, view: Band, shaded: Band | None, *, label: bool = True, ticks: int = 10) -> None:
    lo = view.low if view.high > 8 * view.low and view.intervals[0][0] > 0 else view.intervals[0][0]
    if lo > 0 and view.high > 8 * lo:
        logarithmic(ax.xaxis, ticks)
    for number, (start, stop) in enumerate(shaded.intervals if shaded else ()):
        ax.axvspan(
            start / view.per_unit,
            stop / view.per_unit,
            color=SHADE,
            zorder=0,
            label=None if number else "band",
        )
    ax.set_xlim(lo / view.per_unit, view.high / view.per_unit)
    if ax.get_xscale() == "log":
        _label_decades(ax.xaxis)
    if label:
        ax.set_xlabel(f"frequency ({view.unit})")
    else:
        ax.xaxis.set_major_formatter("")


def broken(omega: Array, values: Array, band: Band) -> Marks:
    """In the user's unit, with a break in the line at each gap of the band."""
    gaps = np.flatnonzero(np.diff(band.interval_of(omega))) + 1
    return np.insert(omega / band.per_unit, gaps, np.nan), np.insert(values, gaps, np.nan)


def positive(values: Array) -> Array:
    return np.where((values > 0) & np.isfinite(values), values, np.nan)


def legend(ax: Any) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False, fontsize=9, borderaxespad=0.2)


def verbatim(label: str) -> str:
    """Matplotlib reads dollars as mathematics, and hides a label that starts with an underscore."""
    return " " * label.startswith("_") + label.replace("$", r"\$")
