"""Charts for the report."""

import base64
import io
from collections.abc import Mapping, Sequence
from typing import NamedTuple


class Chart(NamedTuple):
    """Lines over ``x``, which by default counts from 0."""

    title: str
    x_label: str
    y_label: str
    lines: Mapping[str, Sequence[float]]
    x: Sequence[float] | None = None

    def as_data_url(self) -> str:
        # Imported here, so that a command with no report does not wait for it.
        from matplotlib.figure import Figure
        from matplotlib.ticker import MaxNLocator

        figure = Figure(figsize=(4.2, 3.0), layout="constrained")
        axes = figure.subplots()
        for name, values in self.lines.items():
            axes.plot(self.x or range(len(values)), values, marker="o", markersize=3, label=name)
        axes.set(title=self.title, xlabel=self.x_label, ylabel=self.y_label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        if len(self.lines) > 1:
            axes.legend(frameon=False, fontsize="small")
        image = io.BytesIO()
        figure.savefig(image, format="svg", metadata={"Date": None})
        return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
