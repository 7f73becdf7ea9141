"""Plots of a model and of its results. Each function returns the matplotlib axes."""

import functools
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.patches import Arc, Circle, FancyArrowPatch
from numpy.typing import NDArray

from hmmtorch.errors import InputError, check_count, check_number
from hmmtorch.models import HMM, Alignment

__all__ = ["alignment", "confusion_matrix", "pseudo_residuals", "transition_graph"]

_INK, _BLUE, _PALE = "#1c2430", "#2e7dc8", "#dbe9f7"
_RADIUS = 0.22  # Of a state, where neighbours are 1 apart.
_MAX_ANNOTATED, _MAX_TICKS = 25, 120  # With more classes, cell counts or ticks are illegible.
_LAGS = 20
_CJK_FONTS = ("CJK", "WenQuanYi", "PingFang", "YaHei", "Hiragino Sans", "Arial Unicode")


@functools.cache
def _fonts() -> list[str]:
    """The default font, and fallbacks for Chinese, Japanese and Korean, which it lacks."""
    installed = sorted({font.name for font in font_manager.fontManager.ttflist})
    return ["sans-serif", *[x for x in installed if any(y in x for y in _CJK_FONTS)][:2]]


def _text_style(size: float) -> dict[str, Any]:
    """Text options for a user's label, in which ``$`` must not start mathtext."""
    return {"fontsize": size, "parse_math": False, "fontfamily": _fonts(), "color": _INK}


def _axes(ax: Axes | None, width: float, height: float) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # Imported late: it selects a GUI back end, which reports avoid.

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _array(values: Any) -> NDArray[Any]:
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)


def _self_loop(ax: Axes, position: complex, outward: complex, text: str, width: float) -> None:
    centre, angle = position + 1.3 * _RADIUS * outward, float(np.angle(outward, deg=True))
    size = 1.2 * _RADIUS
    loop = Arc(_xy(centre), size, size, angle=angle, theta1=-130, theta2=130, lw=width, color=_BLUE)
    ax.add_patch(loop)
    spot = position + 2.6 * _RADIUS * outward
    ax.text(*_xy(spot), text, ha="center", va="center", **_text_style(8))


def _arrow(ax: Axes, circles: Sequence[Circle], bend: float, text: str, width: float) -> None:
    a, b = (complex(*circle.center) for circle in circles)
    style = {"arrowstyle": "-|>", "mutation_scale": 12, "connectionstyle": f"arc3,rad={bend}"}
    ends: dict[str, Any] = {"patchA": circles[0], "patchB": circles[1], **style}
    ax.add_patch(FancyArrowPatch(_xy(a), _xy(b), lw=width, color=_BLUE, **ends))
    # A little before the middle, where two arcs that cross would both have their text.
    t = 0.42
    spot = a + t * (b - a) - 2j * t * (1 - t) * bend * (b - a)
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8, "alpha": 0.85}
    placing: dict[str, Any] = {"va": "center" if bend else "bottom", "bbox": box if bend else None}
    ax.text(spot.real, spot.imag, text, ha="center", **placing, **_text_style(8))


def _xy(point: complex) -> tuple[float, float]:
    return point.real, point.imag


def transition_graph(
    hmm: HMM,
    *,
    state_names: Sequence[Any] | None = None,
    min_prob: float = 0.01,
    ax: Axes | None = None,
) -> Axes:
    """Draw the state diagram: in a row for a left-to-right model, and otherwise in a ring.

    Args:
        hmm: The model to draw.
        state_names: One name per state. By default, the HMM's own, or else their numbers.
        min_prob: Transitions with a lower probability are omitted.
        ax: The axes to draw on. By default, those of a new pyplot figure.

    Example:
        >>> import hmmtorch as ht
        >>> hmm = ht.HMM(ht.GaussianMixture(3, 2), "left_to_right")
        >>> ax = ht.plots.transition_graph(hmm, state_names=["onset", "middle", "end"])
        >>> ax.figure.savefig("graph.png")
    """
    if not isinstance(hmm, HMM):
        raise InputError(
            f"hmm must be an HMM, not {type(hmm).__name__}. For one word of a Recognizer, pass "
            "recognizer.hmm(label)."
        )
    probs, n = _array(hmm.log_trans.exp()), hmm.n_states
    names = list(map(str, (hmm.state_names or range(n)) if state_names is None else state_names))
    if len(names) != n:
        raise InputError(f"There are {n} states, but {len(names)} state_names.")
    row = hmm.transitions.width is not None
    outward = np.full(n, 1j) if row else -np.exp(-2j * np.pi * np.arange(n) / n)
    positions = np.arange(n) + 0j if row else outward * max(0.7, n / 4.5)
    low, high = (x([positions.real, positions.imag], axis=1) for x in (np.min, np.max))
    low, high = low - [0.8, max(0.8, 0.25 * (hmm.transitions.width or 0))], high + 0.8
    ax = _axes(ax, *(high - low) * min(1.3, 16 / (high - low).max()))
    look: dict[str, Any] = {"facecolor": _PALE, "edgecolor": _BLUE, "zorder": 2}
    circles = [Circle(_xy(x), _RADIUS, **look) for x in positions]
    for circle, position, name in zip(circles, positions, names, strict=True):
        ax.add_patch(circle)
        ax.text(*_xy(position), name, ha="center", va="center", **_text_style(10))
    shown = (probs >= check_number("min_prob", min_prob, maximum=1)) & (probs > 0)
    for i, j in np.argwhere(shown):
        text, width = f"{probs[i, j]:.2f}", 0.6 + 1.8 * float(probs[i, j])
        if i == j:
            _self_loop(ax, positions[i], outward[i], text, width)
        else:
            bend = (min(0.45, 0.3 + 0.05 * (j - i)) if j > i + 1 else 0.0) if row else 0.18
            _arrow(ax, (circles[i], circles[j]), bend, text, width)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    return ax


def _spans(states: Any, n_frames: int) -> Sequence[tuple[Any, float, float]]:
    if states is None:
        raise InputError("states is None: the sequence has no valid path, so no alignment to draw.")
    if isinstance(states, Alignment):
        return states.states
    if isinstance(states, list | tuple) and all(isinstance(x, tuple) for x in states):
        return states
    path = _array(states)
    if path.shape != (n_frames,):
        raise InputError(f"states has shape {path.shape}, but there are {n_frames} frames.")
    bounds = [0, *(np.flatnonzero(path[1:] != path[:-1]) + 1), n_frames]
    return [(path[a], a, b) for a, b in itertools.pairwise(bounds)]


def alignment(
    frames: Any,
    states: Any,
    *,
    extent: tuple[float, float, float, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw a sequence with its state segmentation.

    Args:
        frames: ``(T, D)`` or ``(T,)``. Up to three features are drawn as lines, more as an image.
        states: A path ``(T,)``, an ``Alignment``, or a list of ``(label, start, end)``.
        extent: The image's left, right, bottom and top, if the spans are not in frames.
        ax: The axes to draw on. By default, those of a new pyplot figure.
    """
    values = _array(frames)
    if values.ndim not in (1, 2) or not values.size:
        raise InputError(f"frames must be one sequence, (frames, features), not {values.shape}.")
    values = values.reshape(len(values), -1).astype(float)
    spans, ax = _spans(states, len(values)), _axes(ax, 9, 2.8)
    left, right, bottom, top = extent or (0, len(values), -0.5, values.shape[1] - 0.5)
    image = values.shape[1] > 3
    if image:
        box = left, right, bottom, top
        ax.imshow(values.T, origin="lower", aspect="auto", cmap="Greys", extent=box)
    else:
        times = left + (np.arange(len(values)) + 0.5) * (right - left) / len(values)
        ax.plot(times, values, lw=1, color=_INK if values.shape[1] == 1 else None)
    colours: dict[str, str] = {}
    for label, start, end in spans:
        colour = colours.setdefault(str(label), f"C{len(colours) % 10}")
        ax.axvspan(start, end, color=colour, alpha=0.12 if image else 0.18, lw=0)
        if image:
            ax.vlines([start, end], bottom, top, color=colour, lw=0.8)
        if (fraction := (end - start) / (right - left)) > 0.008:
            upright = fraction > 0.011 * len(str(label))
            where = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "bottom"}
            options: dict[str, Any] = where | _text_style(8) | {"rotation": 0 if upright else 90}
            ax.text((start + end) / 2, 1.01, str(label), **options)
    ax.set(xlim=(left, right), xlabel="" if extent else "Frame")
    return ax


def confusion_matrix(
    labels: Sequence[Any], predicted: Sequence[Any], *, ax: Axes | None = None
) -> Axes:
    """Draw the confusion matrix, with true labels as rows and predictions as columns.

    Args:
        labels: Each sequence's true label.
        predicted: Each sequence's predicted label, or None for no prediction.
        ax: The axes to draw on. By default, those of a new pyplot figure.
    """
    pairs = [[getattr(x, "item", lambda x=x: x)() for x in part] for part in (labels, predicted)]
    if len(pairs[0]) != len(pairs[1]) or not pairs[0]:
        raise InputError(
            "labels and predicted must have the same non-zero length, not "
            f"{len(pairs[0])} and {len(pairs[1])}."
        )
    counts = Counter(zip(*pairs, strict=True))
    rows = sorted(set(pairs[0]), key=lambda x: (str(type(x)), x))
    columns = rows + sorted(set(pairs[1]) - set(rows), key=lambda x: (x is None, str(x)))
    matrix = np.array([[counts[row, column] for column in columns] for row in rows])
    side = min(12.0, 2.5 + 0.25 * len(columns))
    ax, fractions = _axes(ax, side, side), matrix / matrix.sum(1, keepdims=True)
    ax.imshow(np.sqrt(fractions), cmap="Blues", vmin=0, vmax=1)  # So that a single error shows.
    size = min(9.0, 600 / len(columns))
    if len(columns) <= _MAX_TICKS:
        names = ["no prediction" if x is None else str(x) for x in columns]
        ax.set_xticks(range(len(columns)), names, rotation=90, **_text_style(size))
        ax.set_yticks(range(len(rows)), names[: len(rows)], **_text_style(size))
    for i, j in np.argwhere(matrix) if len(columns) <= _MAX_ANNOTATED else ():
        colour = "white" if fractions[i, j] > 0.4 else _INK
        ax.text(j, i, str(matrix[i, j]), ha="center", va="center", fontsize=8, color=colour)
    ax.set(xlabel="Predicted", ylabel="True")
    return ax


def pseudo_residuals(residuals: Any, *, feature: int = 0, axes: Any = None) -> Any:
    """Draw one feature's pseudo-residuals as a series, a normal Q-Q plot and autocorrelations.

    Returns the three axes. Under a good model, 95% of the values lie within the dotted lines.

    Args:
        residuals: The result of ``hmm.pseudo_residuals``.
        feature: Which column to draw.
        axes: Three axes to draw on. By default, those of a new pyplot figure.
    """
    parts = [_array(x) for x in (residuals if isinstance(residuals, list | tuple) else [residuals])]
    parts = [x.reshape(len(x), -1) for x in parts]
    if not parts or check_count("feature", feature, minimum=0) >= parts[0].shape[1]:
        raise InputError(f"The residuals have no feature {feature}. Features are numbered from 0.")
    parts = [x[:, feature] for x in parts]
    every = np.concatenate(parts)
    if len(values := np.sort(every[np.isfinite(every)])) < 2:
        raise InputError(f"Feature {feature} has fewer than 2 residuals that are not NaN.")
    if axes is None:
        from matplotlib import pyplot

        axes = pyplot.subplots(1, 3, figsize=(11, 3.4), layout="constrained")[1]
    dots: dict[str, Any] = {"marker": ".", "markersize": 3, "linestyle": "", "color": _BLUE}
    axes[0].plot(every, **dots)
    axes[0].set(xlabel="Frame", ylabel="Pseudo-residual")
    normal = torch.special.ndtri((torch.arange(len(values)).double() + 0.5) / len(values)).numpy()
    axes[1].plot(normal, values, **dots)
    axes[1].axline((0, 0), slope=1, color=_INK, lw=0.8)
    axes[1].set(xlabel="Normal quantile", ylabel="Sorted pseudo-residual")
    # Gaps keep a lag from reaching into the next sequence.
    gapped = np.concatenate([np.pad(np.nan_to_num(x - values.mean()), (0, _LAGS)) for x in parts])
    lags = np.arange(1, _LAGS + 1)
    axes[2].bar(lags, [gapped[:-k] @ gapped[k:] / (gapped @ gapped) for k in lags], color=_BLUE)
    axes[2].set(xlabel="Lag", ylabel="Autocorrelation")
    for ax, reach in ((axes[0], 1.96), (axes[2], 1.96 / len(values) ** 0.5)):
        for level in (-reach, reach):
            ax.axhline(level, color=_INK, lw=0.8, linestyle=":")
    return axes
