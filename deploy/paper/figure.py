"""A figure with the numbers behind it, and the look that all figures share."""

import csv
import io
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: Told apart by most colour-blind readers.
BLUE, RED, GREEN, GREY = "#0072b2", "#d55e00", "#009e73", "#555555"
TITLES = {"dual-ascent": "Dual ascent", "admm": "ADMM", "pdmm": "PDMM"}

Row = dict[str, Any]


class PaperFigure(NamedTuple):
    figure: "Figure"
    rows: list[Row]
    #: The few numbers that the figure is there to show, one row a curve.
    findings: list[Row]

    def png(self) -> bytes:
        buffer = io.BytesIO()
        self.figure.savefig(buffer, format="png", dpi=100)
        return buffer.getvalue()

    def csv(self) -> bytes:
        text = io.StringIO()
        writer = csv.DictWriter(text, list(self.rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(self.rows)
        return text.getvalue().encode()


def rows_by_round(labels: Row, columns: Mapping[str, Iterable[float]], first: int = 1) -> list[Row]:
    return [
        labels | {"round": number} | dict(zip(columns, map(float, values), strict=True))
        for number, values in enumerate(zip(*columns.values(), strict=True), first)
    ]


def new_figure(title: str, panels: int, *, shared: bool = True) -> tuple["Figure", list["Axes"]]:
    """A row of panels. With no pyplot, PNGs are drawn by Agg and need no display."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 4.6), layout="constrained")
    figure.suptitle(title)
    axes = list(figure.subplots(1, panels, sharey=shared, squeeze=False)[0])
    for panel in axes:
        panel.set_xlabel("round")
        panel.grid(alpha=0.25)
    return figure, axes


def add_legend(figure: "Figure", columns: int) -> None:
    """Below the panels, for the lines of the first one."""
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def variance_label(variance: float) -> str:
    """For zero or a power of ten."""
    exponent = int(f"{variance:e}".partition("e")[2])
    return f"variance $10^{{{exponent}}}$" if variance else "variance 0"
