"""Charts for the reports."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

_LOG_RANGE = 20  # Positive numbers that span this factor get a logarithmic axis.
_MAX_JOINED_POINTS = 12


def new_axes(width: float, height: float, n_rows: int = 1) -> Any:
    # Imported here, so that a command with no report does not wait for it.
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained").subplots(n_rows, sharex=True)


def data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


class Picture(NamedTuple):
    """An image embedded in a page as a data URL, and perhaps the ``audio`` that it shows."""

    url: str
    description: str
    audio: str = ""

    @classmethod
    def of(cls, axes: Any, description: str) -> "Picture":
        """Text stays text, so the browser's fonts draw the scripts that matplotlib's lack."""
        from matplotlib import rc_context

        image = io.BytesIO()
        with rc_context({"svg.fonttype": "none", "svg.hashsalt": ""}), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not")
            axes.figure.savefig(image, format="svg", metadata={"Date": None})
        return cls(data_url("image/svg+xml", image.getvalue()), description)


def _render(axes: Any, title: str, x_label: str, y_label: str, names: Sequence[str]) -> Picture:
    axes.set_title(title, parse_math=False)
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    for text in axes.legend(fontsize="small", framealpha=0.6).get_texts() if names[1:] else ():
        text.set_parse_math(False)
    return Picture.of(axes, f"{title or x_label}: {y_label}")


def line_chart(
    title: str,
    x_label: str,
    y_label: str,
    lines: Mapping[str, Sequence[float]],
    x: Sequence[float] | None = None,
) -> Picture:
    """Lines over integers ``x``, which by default count from 0."""
    axes = new_axes(4.2, 3.0)
    for name, values in lines.items():
        axes.plot(x or range(len(values)), values, marker="o", markersize=3, label=name)
    axes.xaxis.get_major_locator().set_params(integer=True)
    return _render(axes, title, x_label, y_label, list(lines))


def bar_chart(
    title: str,
    y_label: str,
    groups: Sequence[str],
    series: Mapping[str, Sequence[tuple[float, float, float]]],
) -> Picture:
    """For each of ``groups``, a bar of each series' estimate, with its lower and upper bounds."""
    axes, width = new_axes(4.2, 3.0), 0.8 / len(series)
    for index, (name, points) in enumerate(series.items()):
        y, low, high = np.array(points).T
        x = np.arange(len(groups)) - 0.4 + width * (index + 0.5)
        spread = np.maximum([y - low, high - y], 0)
        axes.bar(x, y, 0.9 * width, yerr=spread, error_kw={"lw": 0.8}, alpha=0.85, label=name)
    _name_ticks(axes, range(len(groups)), groups)
    axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    return _render(axes, title, "", y_label, list(series))


def _name_ticks(axes: Any, positions: Sequence[float], names: Sequence[str]) -> None:
    texts = [x if len(x) < 20 else f"…{x[-18:]}" for x in names]
    slant = {"rotation": 30, "ha": "right"} if sum(map(len, texts)) > 30 else {}
    axes.set_xticks(positions, texts, parse_math=False, **slant)


def _numbers(values: Sequence[str]) -> dict[str, float] | None:
    try:
        numbers = {value: float(value) for value in values}
    except ValueError:
        return None
    return numbers if np.isfinite(list(numbers.values())).all() else None


def interval_chart(
    setting: str, y_label: str, series: Mapping[str, Mapping[str, tuple[float, float, float]]]
) -> Picture:
    """For each value of a setting, each series' estimate, lower bound and upper bound."""
    values = list(dict.fromkeys(value for points in series.values() for value in points))
    numbers, axes = _numbers(values), new_axes(4.2, 3.0)
    positions = numbers or {value: float(index) for index, value in enumerate(values)}
    few = len(values) <= _MAX_JOINED_POINTS
    for index, (name, points) in enumerate(series.items()):
        order = sorted(points, key=positions.__getitem__)
        shift = 0.0 if numbers else 0.3 * ((index + 0.5) / len(series) - 0.5)
        y, low, high = np.array([points[value] for value in order]).T
        x, style = [positions[value] + shift for value in order], "o-" if numbers and few else "o"
        spread = np.maximum([y - low, high - y], 0)
        axes.errorbar(x, y, spread, fmt=style, markersize=4, capsize=3, lw=1.2, label=name)
    if numbers and 0 < _LOG_RANGE * min(positions.values()) <= max(positions.values()):
        axes.set_xscale("log")
    if not numbers or few:
        texts = [f"{positions[x]:.3g}" if numbers else x for x in values]
        _name_ticks(axes, [positions[value] for value in values], texts)
        axes.minorticks_off()
    axes.margins(x=0.05 if numbers else 0.25)
    axes.set_ylim(0, 1.25 * axes.get_ylim()[1])  # With room for the legend.
    return _render(axes, "", setting, y_label, list(series))
