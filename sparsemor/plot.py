"""Figures of a result. Each function draws on the given Matplotlib axes, or on new ones."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from sparsemor._util.arrays import EPS, Array
from sparsemor._util.atomic import check_writable, write_files
from sparsemor._util.domain import Domain
from sparsemor.analysis.frequency_weight import small_model
from sparsemor.analysis.verdict import GAP, Verification
from sparsemor.errors import InputError
from sparsemor.linalg.supremum import Boundary
from sparsemor.parametric.ranges import Ranges
from sparsemor.parametric.result import ParametricResult
from sparsemor.parametric.system import named_values
from sparsemor.system import System

__all__ = [
    "channels",
    "convergence",
    "error",
    "hankel_values",
    "loop",
    "overview",
    "parameter_bounds",
    "response",
]

_FULL, _REDUCED, _LIMIT = "#0072B2", "#E69F00", "#555555"  # distinct for colour-blind readers
# Tuned for legibility: the channels that the legend names, and that are drawn.
_NAMED, _DRAWN = 6, 60
_PLACES = 11  # tuned: the values along the range of a parameter
_LOOP_POINTS = 1000  # tuned for a smooth curve
_FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg", ".eps")


def hankel_values(result: Any, axes: Any = None) -> Any:
    """The Hankel singular values, with the cut. For a periodic result, those of every step.

    Parameters
    ----------
    result
        From `reduce`.
    axes
        Matplotlib axes; new ones if left out.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    is_gap = getattr(result, "bound_norm", None) == GAP
    title = "LQG characteristic values" if is_gap else "Hankel singular values"
    axes = _prepared(axes, title, "number", "value")
    periodic = isinstance(result.hsv, list)
    orders = result.order if periodic else [result.order]
    if not (periodic or is_gap):
        orders[0] -= len(result.unstable_poles)
    series = result.hsv if periodic else [result.hsv]
    floor = EPS * max(values.max(initial=0) for values in series)
    for k, (values, order) in enumerate(zip(series, orders, strict=True)):
        values = values[values > floor][: max(3 * order, order + 20)]
        numbers = np.arange(1, len(values) + 1)
        for part, label, style in (
            (slice(order), "kept", {"color": _FULL}),
            (slice(order, None), "discarded", {"color": _REDUCED, "fillstyle": "none"}),
        ):
            axes.plot(
                numbers[part], values[part], "o", markersize=4, label=None if k else label, **style
            )
    if not periodic:
        axes.axvline(orders[0] + 0.5, color=_LIMIT, linestyle="--", label=f"order {result.order}")
    axes.xaxis.get_major_locator().set_params(integer=True)
    return _finished(axes)


def loop(design: Any, axes: Any = None) -> Any:
    """The Nyquist curve of a controller's loop, with the disk that its margin keeps clear.

    With several controls, it is that of each eigenvalue of the loop gain.

    Parameters
    ----------
    design
        From `hinf`, `loop_shaping` or `lqg`, or from `reduce` with method "lqg".
    axes
        Matplotlib axes; new ones if left out.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    if not isinstance(system := getattr(design, "loop", None), System):
        raise InputError("plot.loop takes what hinf, loop_shaping or lqg returns.")
    domain, closed = Domain(system.dt), small_model(system.feedback()).poles()
    points = Boundary(closed[np.isfinite(closed)], domain).resolving_points(0.05, _LOOP_POINTS)
    values = small_model(system).responses(points)
    values = np.linalg.eigvals(values[np.isfinite(values).all(axis=(1, 2))])
    axes = _prepared(axes, "", "real part", "imaginary part")
    axes.set_title(f"Loop gain, with the margins\n{design.margins}", fontsize="small")
    style = {} if system.m == 1 else {"linestyle": "none", "marker": ".", "markersize": 2}
    axes.plot(values.real, values.imag, color=_FULL, **style)
    axes.plot(values.real, -values.imag, color=_FULL, alpha=0.3, **style)
    half = min(design.margins.disk / 2, 0.999) * np.exp(2j * np.pi * np.linspace(0, 1, 200))
    disk = -(1 - half) / (1 + half)
    axes.fill(disk.real, disk.imag, color=_REDUCED, alpha=0.3, label="disk margin")
    axes.plot([-1], [0], "+", color=_LIMIT, markersize=10)
    axes.set(xlim=(-4, 2), ylim=(-2.25, 2.25), aspect="equal")
    axes.legend()
    return axes


def response(verification: Verification, axes: Any = None) -> Any:
    """The largest singular value of the full and the reduced response.

    Parameters
    ----------
    verification
        From `verify`.
    axes
        Matplotlib axes; new ones if left out.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    axes = _prepared(axes, "Frequency response", "ω", "‖G‖₂")
    _against_frequency(
        axes, verification, verification.full, color=_FULL, linewidth=2.5, label="full"
    )
    _against_frequency(
        axes, verification, verification.reduced, color=_REDUCED, linestyle="--", label="reduced"
    )
    return _finished(axes)


def error(verification: Verification, axes: Any = None) -> Any:
    """The measured error, and the bound if there is one.

    Parameters
    ----------
    verification
        From `verify`.
    axes
        Matplotlib axes; new ones if left out.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    axes = _prepared(
        axes, "Error", "ω", "chordal distance" if verification.is_gap else "‖G − G_r‖₂"
    )
    _against_frequency(axes, verification, verification.errors, color=_FULL, label="measured")
    if verification.bound > 0:
        label = "bound" if verification.band is None else "bound on the band"
        axes.axhline(verification.bound, color=_LIMIT, linestyle="--", label=label)
    return _finished(axes)


def channels(verification: Verification, axes: Any = None) -> Any:
    """The error of each channel over that channel's own peak; the worst six are named.

    Parameters
    ----------
    verification
        From `verify`.
    axes
        Matplotlib axes; new ones if left out.

    Returns
    -------
    Axes
        Those that were drawn on.

    Raises
    ------
    InputError
        If the model has too many terminals for that.
    """
    fractions, curves, peaks = (
        verification._channel_fractions,
        verification.channel_curves,
        verification.channel_peaks,
    )
    if fractions is None or curves is None or peaks is None:
        raise InputError("This verification has no channels: it is periodic, or has too many.")
    axes = _prepared(axes, "Error by channel", "ω", "|G − G_r| over the channel's peak")
    ranked = np.argsort(-fractions, axis=None)[: np.isfinite(fractions).sum()][:_DRAWN]
    for rank, (i, j) in enumerate(zip(*np.unravel_index(ranked, fractions.shape), strict=True)):
        named = {"label": f"input {j} to output {i}"}
        style = named if rank < _NAMED else {"color": _LIMIT, "alpha": 0.25, "zorder": 1}
        _against_frequency(axes, verification, curves[:, i, j] / peaks[i, j], **style)
    return _finished(axes) if ranked.size else axes


def convergence(result: Any, axes: Any = None) -> Any:
    """The relative residual after each ADI step, with a mark at each new shift.

    Parameters
    ----------
    result
        From `reduce`.
    axes
        Matplotlib axes; new ones if left out.

    Returns
    -------
    Axes
        Those that were drawn on.
    """
    axes = _prepared(axes, "Convergence", "step", "relative residual")
    residuals = np.array(result.report.get("residual_history", []))
    if not residuals.size:
        axes.text(0.5, 0.5, "no ADI iteration was needed", ha="center", transform=axes.transAxes)
        axes.set(xticks=[], yticks=[])
        return axes
    steps, shifts = np.arange(1, len(residuals) + 1), np.array(result.report["shifts"])
    new = np.append(True, np.diff(shifts, axis=0).any(axis=1))
    axes.plot(steps, residuals, color=_FULL, label="residual")
    axes.plot(steps[new], residuals[new], "o", color=_REDUCED, label="new shift")
    return _finished(axes)


def parameter_bounds(result: Any, axes: Any = None) -> Any:
    """The relative bound along the range of each parameter, with the others at their middle.

    Parameters
    ----------
    result
        From `reduce`, for a parametric system.
    axes
        Matplotlib axes; new ones if left out.

    Returns
    -------
    Axes
        Those that were drawn on.

    Raises
    ------
    InputError
        If the result has no parameters.
    """
    if not isinstance(result, ParametricResult):
        raise InputError("Only a parametric result has a bound over a range.")
    axes = _prepared(axes, "Bound over the ranges", "place in the range", "bound over the response")
    ranges, places = Ranges.of(result.model), np.linspace(0, 1, _PLACES)
    for k, (name, parameter) in enumerate(result.model.parameters.items()):
        rows = ranges.spread(np.where(np.arange(len(ranges.low)) == k, places[:, None], 0.5))
        reports = [result.at(**named_values(result.model, row)).report for row in rows]
        label = f"{name}, {parameter.low:g} to {parameter.high:g}"
        label += " (logarithmic)" if parameter.low > 0 else ""
        axes.plot(places, [r["error_bound"] / r["response_size"] for r in reports], label=label)
    axes.axhline(
        result.report["worst"]["relative"], color=_LIMIT, linestyle="--", label="worst found"
    )
    return _finished(axes)


def overview(
    result: Any, verification: Verification, path: str | os.PathLike[str] | None = None
) -> Any:
    """The plots that apply, in one figure.

    Parameters
    ----------
    result
        From `reduce`, or None.
    verification
        From `verify`.
    path
        Where to save it; the ending picks the format.

    Returns
    -------
    Figure
        Matplotlib's.

    Raises
    ------
    InputError
        If the path cannot be written.
    """
    from matplotlib.figure import Figure

    panels: list[tuple[Any, Any]] = [(response, verification), (error, verification)]
    if result is not None:
        draw = parameter_bounds if isinstance(result, ParametricResult) else hankel_values
        panels.append((draw, result))
    if getattr(result, "report", {}).get("residual_history"):
        panels.append((convergence, result))
    if verification.channel_peaks is not None and verification.channel_peaks.size > 1:
        panels.insert(2, (channels, verification))
    rows = 1 + (len(panels) > 3)
    columns = -(-len(panels) // rows)
    figure = Figure(figsize=(5.5 * columns, 4 * rows), layout="constrained")
    for place, (draw, item) in enumerate(panels, 1):
        axes = figure.add_subplot(rows, columns, place)
        draw(item, axes)
    if path is not None:
        _save(figure, path)
    return figure


def save_loop(design: Any, path: str | os.PathLike[str]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5, 4.5), layout="constrained")
    loop(design, figure.add_subplot())
    _save(figure, path)


def _save(figure: Any, path: str | os.PathLike[str]) -> None:
    kind = check_figure_path(path).suffix[1:].lower()
    write_files({Path(path): lambda file: figure.savefig(file, format=kind, dpi=120)})


def check_figure_path(path: str | os.PathLike[str]) -> Path:
    if Path(path).suffix.lower() not in _FORMATS:
        raise InputError(
            f"Cannot tell a picture format from {path}. End it in {', '.join(_FORMATS)}."
        )
    check_writable(path)
    return Path(path)


def _prepared(axes: Any, title: str, across: str, up: str) -> Any:
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots()[1]
    axes.set(title=title, xlabel=across, ylabel=up)
    axes.grid(alpha=0.3)
    return axes


def _against_frequency(axes: Any, verification: Verification, values: Array, **style: Any) -> None:
    frequencies = verification.frequencies
    has_both_signs = verification.is_complex and (frequencies < 0).any()
    shown = frequencies != 0 if has_both_signs else frequencies > 0
    axes.plot(frequencies[shown], values[shown], **style)
    if verification.band is not None and (
        has_both_signs or verification.band[1] < 10 * verification.band[0]
    ):
        axes.set_xscale("linear")
    elif has_both_signs:
        axes.set_xscale("symlog", linthresh=30 * np.abs(frequencies[shown]).min())
    else:
        axes.set_xscale("log")
    if verification.band is not None and shown.any() and not axes.patches:
        ends = np.clip(verification.band, *verification.frequencies[shown][[0, -1]])
        axes.axvspan(*ends, color=_LIMIT, alpha=0.08, label="band")


def _finished(axes: Any) -> Any:
    if any((np.asarray(line.get_ydata()) > 0).any() for line in axes.lines[:2]):
        axes.set_yscale("log", nonpositive="mask")
    axes.legend()
    return axes
