"""Pictures of a model and of its results. Each draws on ``ax``, or on a new pyplot figure, and
returns the axes."""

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

from hmmtorch.errors import InputError, check_number
from hmmtorch.models import HMM, Alignment

__all__ = ["alignment", "confusion_matrix", "transition_graph"]

_INK, _BLUE, _PALE = "#1c2430", "#2e7dc8", "#dbe9f7"
_RADIUS = 0.22  # Of a state, where neighbours are 1 apart.
_MOST_COUNTS, _MOST_TICKS = 25, 120  # Labels past which a matrix's text would not be legible.
_WIDE_FONTS = ("CJK", "WenQuanYi", "PingFang", "YaHei", "Hiragino Sans", "Arial Unicode")


@functools.cache
def _fonts() -> list[str]:
    """matplotlib's own font has no Chinese, Japanese or Korean."""
    installed = sorted({font.name for font in font_manager.fontManager.ttflist})
    return ["sans-serif", *[x for x in installed if any(y in x for y in _WIDE_FONTS)][:2]]


def _plain(size: float) -> dict[str, Any]:
    """For a user's label, in which ``$`` is not mathematics."""
    return {"fontsize": size, "parse_math": False, "fontfamily": _fonts(), "color": _INK}


def _axes(ax: Axes | None, width: float, height: float) -> Axes:
    if ax is not None:
        return ax
    from matplotlib import pyplot  # It chooses a window system, which a report must not need.

    return pyplot.subplots(figsize=(width, height), layout="constrained")[1]


def _array(values: Any) -> NDArray[Any]:
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)


def _loop(ax: Axes, place: complex, outward: complex, text: str, width: float) -> None:
    centre, angle = place + 1.3 * _RADIUS * outward, float(np.angle(outward, deg=True))
    size = 1.2 * _RADIUS
    ax.add_patch(
        Arc(_xy(centre), size, size, angle=angle, theta1=-130, theta2=130, lw=width, color=_BLUE)
    )
    ax.text(*_xy(place + 2.6 * _RADIUS * outward), text, ha="center", va="center", **_plain(8))


def _arrow(ax: Axes, circles: Sequence[Circle], bend: float, text: str, width: float) -> None:
    a, b = (complex(*circle.center) for circle in circles)
    style = {"arrowstyle": "-|>", "mutation_scale": 12, "connectionstyle": f"arc3,rad={bend}"}
    ends: Any = {"patchA": circles[0], "patchB": circles[1], **style}
    ax.add_patch(FancyArrowPatch(_xy(a), _xy(b), lw=width, color=_BLUE, **ends))
    # A little before the middle, where two arcs that cross would both have their text.
    t = 0.42
    spot = a + t * (b - a) - 2j * t * (1 - t) * bend * (b - a)
    box = {"facecolor": "white", "edgecolor": "none", "pad": 0.8, "alpha": 0.85}
    ax.text(
        *_xy(spot),
        text,
        ha="center",
        va="center" if bend else "bottom",
        bbox=box if bend else None,
        **_plain(8),
    )


def _xy(point: complex) -> tuple[float, float]:
    return point.real, point.imag


def transition_graph(
    hmm: HMM,
    *,
    state_names: Sequence[Any] | None = None,
    min_prob: float = 0.01,
    ax: Axes | None = None,
) -> Axes:
    """The states, in a row if no arc goes backwards and else in a ring, and their arcs.

    Args:
        state_names: By default, their numbers.
        min_prob: Less probable arcs are left out.
    """
    if not isinstance(hmm, HMM):
        raise InputError("transition_graph takes an HMM. For a word's, use recognizer.hmm(label).")
    probs, n = _array(hmm.transition_probs), hmm.n_states
    names = list(map(str, range(n) if state_names is None else state_names))
    if len(names) != n:
        raise InputError(f"There are {n} states, but {len(names)} state_names.")
    row = hmm.transitions.width is not None
    outward = np.full(n, 1j) if row else -np.exp(-2j * np.pi * np.arange(n) / n)
    places = np.arange(n) + 0j if row else outward * max(0.7, n / 4.5)
    low, high = (x([places.real, places.imag], axis=1) for x in (np.min, np.max))
    low, high = low - [0.8, max(0.8, 0.25 * (hmm.transitions.width or 0))], high + 0.8
    ax = _axes(ax, *(high - low) * min(1.3, 16 / (high - low).max()))
    circles = [Circle(_xy(x), _RADIUS, facecolor=_PALE, edgecolor=_BLUE, zorder=2) for x in places]
    for circle, place, name in zip(circles, places, names, strict=True):
        ax.add_patch(circle)
        ax.text(*_xy(place), name, ha="center", va="center", **_plain(10))
    shown = (probs >= check_number("min_prob", min_prob, maximum=1)) & (probs > 0)
    for i, j in np.argwhere(shown):
        text, width = f"{probs[i, j]:.2f}", 0.6 + 1.8 * float(probs[i, j])
        if i == j:
            _loop(ax, places[i], outward[i], text, width)
        else:
            bend = (min(0.45, 0.3 + 0.05 * (j - i)) if j > i + 1 else 0.0) if row else 0.18
            _arrow(ax, (circles[i], circles[j]), bend, text, width)
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()
    return ax


def _spans(states: Any, n_frames: int) -> Sequence[tuple[Any, float, float]]:
    if states is None:
        raise InputError("There is no alignment to draw: no path explains the sequence.")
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
    """A sequence, and the states that it passes through.

    Args:
        frames: ``(T, D)`` or ``(T,)``. Up to three features are lines, and more are an image.
        states: A path ``(T,)``, an ``Alignment``, or a list of ``(label, start, end)``.
        extent: An image's left, right, bottom and top, if the spans are not in frames.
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
        if (share := (end - start) / (right - left)) > 0.008:
            upright = share > 0.011 * len(str(label))
            where = {"transform": ax.get_xaxis_transform(), "ha": "center", "va": "bottom"}
            options: Any = where | _plain(8) | {"rotation": 0 if upright else 90}
            ax.text((start + end) / 2, 1.01, str(label), **options)
    ax.set(xlim=(left, right), xlabel="" if extent else "Frame")
    return ax


def confusion_matrix(
    labels: Sequence[Any], predicted: Sequence[Any], *, ax: Axes | None = None
) -> Axes:
    """How often each true label, a row, got each prediction. None counts as no prediction."""
    pairs = [[getattr(x, "item", lambda x=x: x)() for x in part] for part in (labels, predicted)]
    if len(pairs[0]) != len(pairs[1]) or not pairs[0]:
        raise InputError(f"There are {len(pairs[0])} labels and {len(pairs[1])} predictions.")
    counts = Counter(zip(*pairs, strict=True))
    rows = sorted(set(pairs[0]), key=lambda x: (str(type(x)), x))
    columns = rows + sorted(set(pairs[1]) - set(rows), key=lambda x: (x is None, str(x)))
    matrix = np.array([[counts[row, column] for column in columns] for row in rows])
    side = min(12.0, 2.5 + 0.25 * len(columns))
    ax, shares = _axes(ax, side, side), matrix / matrix.sum(1, keepdims=True)
    ax.imshow(np.sqrt(shares), cmap="Blues", vmin=0, vmax=1)  # So that a single error shows.
    size = min(9.0, 600 / len(columns))
    if len(columns) <= _MOST_TICKS:
        names = ["no prediction" if x is None else str(x) for x in columns]
        ax.set_xticks(range(len(columns)), names, rotation=90, **_plain(size))
        ax.set_yticks(range(len(rows)), names[: len(rows)], **_plain(size))
    for i, j in np.argwhere(matrix) if len(columns) <= _MOST_COUNTS else ():
        colour = "white" if shares[i, j] > 0.4 else _INK
        ax.text(j, i, str(matrix[i, j]), ha="center", va="center", fontsize=8, color=colour)
    ax.set(xlabel="Predicted", ylabel="True")
    return ax
