"""Charts for the reports."""

import base64
import io
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

_MAX_JOINED_POINTS = 12

Curves = dict[tuple[str, str], dict[str, Sequence[float]]]
"""Maps (a second setting's value, a system) to each x value's estimate and bounds."""


def new_axes(width: float, height: float, n_rows: int = 1) -> Any:
    # Imported here, so that a command with no report does not wait for it.
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained").subplots(n_rows, sharex=True)


def data_url(kind: str, content: bytes) -> str:
    return f"data:{kind};base64,{base64.b64encode(content).decode()}"


def _saved(figure: Any, kind: str) -> tuple[bytes, bool]:
    """The file's content, and whether matplotlib's fonts have all its letters."""
    from matplotlib import rc_context

    image, undated = io.BytesIO(), {"Date" if kind == "svg" else "CreationDate": None}
    # An SVG's text stays text, for the viewer's fonts to draw. Publishers refuse Type 3 fonts.
    style: Any = {"svg.fonttype": "none", "svg.hashsalt": "", "pdf.fonttype": 42}
    with rc_context(style), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        figure.savefig(image, format=kind, metadata=undated)
    figure.set_layout_engine("none")  # It has been laid out.
    return image.getvalue(), not any("missing from" in str(x.message) for x in caught)


class Picture(NamedTuple):
    """A matplotlib ``figure`` for a page, and perhaps the ``audio`` that it shows, as a URL."""

    figure: Any
    svg: bytes
    description: str
    audio: str = ""

    @classmethod
    def of(cls, axes: Any, description: str) -> "Picture":
        return cls(axes.figure, _saved(axes.figure, "svg")[0], description)

    @property
    def url(self) -> str:
        return data_url("image/svg+xml", self.svg)

    def pdf(self) -> tuple[bytes, bool]:
        return _saved(self.figure, "pdf")


def _legend(owner: Any, entries: Mapping[str, Any], title: str = "", **options: Any) -> None:
    """Add a legend with literal text. Matplotlib would hide a name starting with an underscore."""
    blanks = [""] * len(entries)
    legend = owner.legend(entries.values(), blanks, fontsize="small", **options)
    legend.set_title(title, {"size": "small"})
    texts = [legend.get_title(), *legend.get_texts()]
    for text, name in zip(texts, [title, *entries], strict=True):
        text.set(text=name, parse_math=False)


def _render(axes: Any, title: str, x_label: str, y_label: str, names: Sequence[str]) -> Picture:
    axes.set_title(title, parse_math=False, fontsize="medium")
    axes.set_xlabel(x_label, parse_math=False)
    axes.set_ylabel(y_label, parse_math=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    if names[1:]:
        drawn = [x for x in axes.containers if hasattr(x, "patches")] or axes.lines
        _legend(axes, dict(zip(names, drawn, strict=True)), framealpha=0.6)
    return Picture.of(axes, f"{y_label}: {', '.join(filter(None, [title, x_label]))}")


def line_chart(
    title: str,
    x_label: str,
    y_label: str,
    lines: Mapping[str, Sequence[float]],
    x: Sequence[float] | None = None,
) -> Picture:
    """Lines over integers ``x``, which by default count from 0."""
    axes = new_axes(4.2, 3.0)
    for values in lines.values():
        axes.plot(x or range(len(values)), values, marker="o", markersize=3)
    axes.xaxis.get_major_locator().set_params(integer=True)
    return _render(axes, title, x_label, y_label, list(lines))


def bar_chart(
    title: str, y_label: str, groups: Sequence[str], series: Mapping[str, Sequence[Sequence[float]]]
) -> Picture:
    """For each of ``groups``, a bar of each series' rate and its two bounds, as percentages."""
    axes, width = new_axes(4.2, 3.0), 0.8 / len(series)
    for index, points in enumerate(series.values()):
        y, low, high = 100 * np.array(points).T
        x = np.arange(len(groups)) - 0.4 + width * (index + 0.5)
        spread = np.maximum([y - low, high - y], 0)
        axes.bar(x, y, 0.9 * width, yerr=spread, error_kw={"lw": 0.8}, alpha=0.85)
    _name_ticks(axes, range(len(groups)), groups)
    axes.set_ylim(0, 1.15 * axes.get_ylim()[1])
    return _render(axes, title, "", y_label, list(series))


def _short(name: str) -> str:
    return name if len(name) <= 48 else f"{name[:20]}…{name[-27:]}"


def _name_ticks(axes: Any, positions: Sequence[float], names: Sequence[str]) -> None:
    texts = [x if len(x) < 20 else f"…{x[-18:]}" for x in names]
    slant = {"rotation": 30, "ha": "right"} if sum(map(len, texts)) > 30 else {}
    axes.set_xticks(positions, texts, parse_math=False, **slant)


def as_numbers(values: Sequence[str]) -> dict[str, float] | None:
    try:
        numbers = {value: float(value) for value in values}
    except ValueError:
        return None
    return numbers if np.isfinite(list(numbers.values())).all() else None


class Axis(NamedTuple):
    """An x axis: a setting's ``label`` and, if the setting is numeric, each value's number."""

    label: str
    numbers: Mapping[str, float] | None


def _places(axes: Any, axis: Axis, values: Sequence[str]) -> Mapping[str, float]:
    """Set up the x axis, and return each value's position on it."""
    places = axis.numbers or {value: float(index) for index, value in enumerate(values)}
    order = np.unique([places[value] for value in values])
    if axis.numbers and order[0] > 0 and len(order) > 2:
        on_log, on_line = (np.diff(x).min() / np.ptp(x) for x in (np.log(order), order))
        axes.set_xscale("log" if on_log > 1.2 * on_line or order[-1] > 20 * order[0] else "linear")
    if not axis.numbers or len(values) <= _MAX_JOINED_POINTS:
        positions = [places[value] for value in values]
        numbers = [f"{x:,.0f}" if abs(x) >= 100 else f"{x:.3g}" for x in positions]
        _name_ticks(axes, positions, numbers if axis.numbers else values)
        axes.minorticks_off()
    axes.margins(x=0.08 if len(values) > 2 else 0.25)
    return places


def interval_chart(
    title: str, axis: Axis, y_label: str, curves: Curves, legend: str = "", *, signed: bool = False
) -> Picture:
    """Each curve's estimates and their bounds, as percentages.

    Args:
        legend: The setting whose values have a colour each. The systems then have a style each.
        signed: The estimates are gains, which may be negative.
    """
    from matplotlib.lines import Line2D
    from matplotlib.transforms import ScaledTranslation

    axes = new_axes(4.8, 3.6 if legend else 3.2)
    values = [*dict.fromkeys(value for points in curves.values() for value in points)]
    places = _places(axes, axis, values)
    groups, systems = ([*dict.fromkeys(key[side] for key in curves)] for side in (0, 1))
    joined = len(values) <= _MAX_JOINED_POINTS and any(map(as_numbers, zip(values, strict=True)))
    coloured = groups if legend else []
    entries = {_short(x): Line2D([], [], color=f"C{n}", lw=3) for n, x in enumerate(coloured)}
    bounds: list[tuple[Any, ...]] = []
    by_group = sorted(curves.items(), key=lambda x: groups.index(x[0][0]))
    for index, ((group, system), points) in enumerate(by_group):
        number, order = systems.index(system), sorted(points, key=places.__getitem__)
        back = len(systems) - 1 - number  # The last system is solid, in a chart of gains too.
        dashes = ("-", "--", ":")[back % 3] if joined else ""
        style: dict[str, Any] = {"marker": "os^vD"[back % 5], "ls": dashes}
        style |= {"mfc": "white"} if back else {}
        colour = f"C{groups.index(group) if legend else number + signed}"
        x, (y, low, high) = [places[x] for x in order], 100 * np.array([points[x] for x in order]).T
        aside = (index - (len(curves) - 1) / 2) * min(0.06, 0.2 / len(curves))  # In inches.
        moved = axes.transData + ScaledTranslation(aside, 0, axes.figure.dpi_scale_trans)
        axes.update_datalim([*zip(x, low, strict=True), *zip(x, high, strict=True), (x[0], 0)])
        bounds += [(*point, colour, moved) for point in zip(x, low, strict=True)]
        axes.vlines(x, low, high, colour, lw=1, alpha=0.5, transform=moved)
        axes.plot(x, y, color=colour, markersize=4.5, lw=1.3, transform=moved, **style)
        if systems[1:]:
            key_colour = "0.3" if legend else colour
            entries[_short(system)] = Line2D([], [], color=key_colour, ms=4.5, **style)
    axes.autoscale_view()
    if signed:  # Few errors give a bound that would flatten the rest.
        axes.axhline(0, color="0.3", lw=0.8)
        lowest = 100 * min(x[0] for points in curves.values() for x in points.values())
        axes.set_ylim(bottom=(bottom := max(axes.get_ylim()[0], min(-50, 1.1 * lowest))))
        for place, _, colour, moved in (
            x for x in bounds if x[1] < bottom
        ):  # It runs off the axes.
            axes.plot(place, bottom, marker=7, color=colour, transform=moved, clip_on=False)
    else:
        axes.set_ylim(bottom=0)
    if entries:
        n_columns = max(1, min(5, 56 // (6 + max(map(len, entries)))))
        options = {"loc": "outside upper center", "frameon": False, "columnspacing": 1.2}
        _legend(axes.figure, entries, legend, ncols=n_columns, **options)
    return _render(axes, title, axis.label, y_label, ())
