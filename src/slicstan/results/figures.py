"""Draws a picture with Matplotlib."""

from __future__ import annotations

import io
import sys
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from math import ceil
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from slicstan.engines.base import Array
from slicstan.errors import escaped
from slicstan.results.picture import Layer, Picture

_MODEL, _INK, _SOFT, _GRID = "#0b66a8", "#1c2430", "#5b6675", "#e6eaee"
_COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#6f4e9c", "#7f7f7f")
"""After the palette of Okabe and Ito, for readers with any kind of colour vision."""
_MARKERS = {"points": "o", "above": "^", "below": "v"}
_MOST_VECTOR_POINTS = 2000
_MOST_TICKS, _LONGEST_LABEL = 40, 28
_LETTERS_PER_INCH, _LEGEND_ROW = 15, 0.21
_STYLE: Any = {
    "font.size": 10,
    "axes.titlesize": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": _SOFT,
    "axes.axisbelow": True,
    "axes.formatter.use_mathtext": False,
    "axes.formatter.useoffset": False,
    "xtick.color": _SOFT,
    "ytick.color": _SOFT,
    "text.usetex": False,
    "text.parse_math": True,
}


class NotebookFigure(Figure):
    """It shows itself in a notebook that has not loaded pyplot."""

    def _repr_png_(self) -> bytes:
        return as_bytes(self, "png", dpi=100)


def shown(picture: Picture) -> Figure:
    """A program that uses pyplot gets a figure that `show` knows of. A notebook would display that one twice."""
    pyplot = sys.modules.get("matplotlib.pyplot")
    is_managed = pyplot is not None and "inline" not in matplotlib.get_backend()
    return drawn(picture, pyplot.figure() if pyplot and is_managed else None)


def as_bytes(figure: Figure, kind: str, *, dpi: int = 150) -> bytes:
    """The same figure gives the same SVG, whose text is set by the viewer, in fonts for any script."""
    content, settings = io.BytesIO(), {"svg.fonttype": "none", "svg.hashsalt": "slicstan"}
    with matplotlib.rc_context(settings), _without_glyph_warnings(kind == "svg"):  # type: ignore[arg-type]
        figure.savefig(content, format=kind, dpi=dpi, metadata={"Date": None} if kind == "svg" else None)
    return content.getvalue()


@contextmanager
def _without_glyph_warnings(is_quiet: bool) -> Iterator[None]:
    with warnings.catch_warnings():
        if is_quiet:
            warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def drawn(picture: Picture, figure: Figure | None = None, *, width: float = 6.8, has_notes: bool = True) -> Figure:
    count = len(picture.panels)
    across = count if count <= 3 else 2 if count == 4 else 3 if count <= 9 else 4 if count <= 16 else 6
    down, width = ceil(count / across), max(width, 1.7 * across, 2.9 * min(across, 3) * (across > 1))
    notes = textwrap.wrap(escaped(" ".join(picture.notes).replace("`", "")), int(width * _LETTERS_PER_INCH))
    notes = notes if has_notes else []
    legend = _legend_rows(picture, width)
    head = _LEGEND_ROW * len(legend) + 0.12
    foot = 0.165 * len(notes) + 0.1 * bool(notes)
    height = (
        (0.56 * width if count == 1 else down * min(0.85 * width / across, 2.7) + 0.4)
        + 0.7
        + 0.3 * bool(picture.series)
        + foot
    )
    with matplotlib.rc_context(_STYLE):
        figure = NotebookFigure() if figure is None else figure
        figure.set_size_inches(width, height)
        figure.set_layout_engine(
            "constrained", rect=(0, foot / height, 1, 1 - (head + foot) / height), w_pad=0.08, h_pad=0.06
        )
        # Groups of different sizes have counts on different scales.
        grid = figure.subplots(down, across, sharex=True, sharey=picture.y_scale != "root", squeeze=False).ravel()
        for axes, (title, layers) in zip(grid, picture.panels, strict=False):
            axes.set_title(_text(title, int(width / across * 12)), loc="left")
            for layer in layers:
                _draw(axes, layer, picture)
        for at, axes in enumerate(grid[:count]):
            _scale(axes, picture, width / across)
            if at + across >= count:
                axes.tick_params(labelbottom=True)
                axes.set_xlabel(_text(picture.x_label, 60))
            axes.set_ylabel(_text(picture.y_label, 60) * (count <= across and at == 0))
        for axes in grid[count:]:
            axes.remove()
        if down > 1:
            figure.supylabel(_text(picture.y_label, 60), fontsize=10)
        for at, row in enumerate(legend):
            _add_legend(figure, row, 1 - at * _LEGEND_ROW / height)
        if notes:
            text = "\n".join(notes).replace("$", r"\$")
            figure.text(0.1 / width, 0.08 / height, text, va="bottom", fontsize=8.5, color=_SOFT, linespacing=1.35)
    return figure


def _text(words: str, longest: int = _LONGEST_LABEL) -> str:
    """Matplotlib would set what stands between two dollar signs as a formula."""
    words = escaped(words)
    return (words if len(words) <= longest else words[: longest - 1] + "…").replace("$", r"\$")


def _colour(layer: Layer, picture: Picture) -> Any:
    if layer.series is None:
        return _INK if layer.is_data else _MODEL
    return _series_colour(layer.series, len(picture.series))


def _series_colour(at: int, count: int) -> Any:
    return _COLOURS[at] if count <= len(_COLOURS) else matplotlib.colormaps["viridis"](0.9 * at / count)


def _opacity(layer: Layer) -> float:
    return (0.1 if layer.series is not None else 0.13) if layer.is_faint else 0.28


def _draw(axes: Axes, layer: Layer, picture: Picture) -> None:
    colour, x, label = _colour(layer, picture), np.asarray(layer.x, float), layer.label
    if picture.x_scale == "date":
        x = x + dates.date2num(np.datetime64("1970-01-01"))  # type: ignore[no-untyped-call]
    if picture.ticks and layer.series is not None:
        x = x + 0.7 * ((layer.series + 0.5) / len(picture.series) - 0.5)
    if layer.style in _MARKERS:
        _points(axes, layer, x, colour, 0.2 / max(len(picture.series), 1) * bool(picture.ticks))
    elif layer.style == "bars":
        assert layer.y is not None
        axes.bar(x, layer.y, 0.85 * (np.diff(x).min() if len(x) > 1 else 1), color="#c3cad3", label=label)
    elif layer.style == "ranges":
        thickness = float(np.clip(45 / max(len(x), 1) / len(picture.panels) ** 0.5, 0.8, 3))
        if layer.band is not None:
            opacity, thickness = (0.22, 3 * thickness) if layer.is_faint else (0.9, thickness)
            axes.vlines(x, *layer.band, color=colour, alpha=opacity, linewidth=thickness, label=label, zorder=2)
        if layer.y is not None:
            axes.plot(x, layer.y, "o", color=colour, markersize=1.5 * thickness + 2, label=label, zorder=4)
    else:
        is_stepped = layer.style == "steps"
        if layer.band is not None:
            step: Any = "post" if is_stepped else None
            low, high = layer.band
            axes.fill_between(x, low, high, step=step, color=colour, alpha=_opacity(layer), linewidth=0, label=label)
        if layer.y is not None:
            style = "steps-post" if is_stepped else "default"
            axes.plot(x, layer.y, color=colour, drawstyle=style, linewidth=1.6, label=label, zorder=3 + layer.is_data)


def _points(axes: Axes, layer: Layer, x: Array, colour: Any, jitter: float) -> None:
    assert layer.y is not None
    if not (count := len(x)):
        return
    size = float(np.clip(150 / count**0.5, 3, 22))
    sizes = size if layer.weights is None else np.clip(size * layer.weights / layer.weights.mean(), 1.5, 120)
    is_open = layer.style != "points"
    axes.scatter(
        x + np.random.default_rng(0).uniform(-jitter, jitter, count) * layer.is_faint,
        layer.y,
        s=sizes * (1.5 if is_open else 1),
        marker=_MARKERS[layer.style],
        facecolors="none" if is_open else colour,
        edgecolors=colour,
        linewidths=0.7 * is_open,
        alpha=float(np.clip(7 / count**0.5, 0.12, 0.65)) if layer.is_faint else 1,
        label=layer.label,
        zorder=2.5 if layer.is_faint else 5,
        rasterized=count > _MOST_VECTOR_POINTS,
    )


def _scale(axes: Axes, picture: Picture, inches: float) -> None:
    axes.grid(axis="y", color=_GRID)
    most = max(int(inches * 1.3), 3)
    if picture.ticks:
        step = ceil(len(picture.ticks) / min(_MOST_TICKS, inches * 6))
        labels = [_text(label) for label in picture.ticks[::step]]
        is_crowded = (max(map(len, labels)) + 1) * len(labels) > 10 * inches
        turned: Any = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"} if is_crowded else {}
        axes.set_xticks(np.arange(1, len(picture.ticks) + 1, step), labels, **turned)
        axes.set_xlim(0.4, len(picture.ticks) + 0.6)
    elif picture.x_scale == "date":
        locator = dates.AutoDateLocator(minticks=min(most // 2, 3), maxticks=most + 1)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))  # type: ignore[no-untyped-call]
    elif picture.x_scale == "log":
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter(ticker.NullFormatter())
    else:
        axes.xaxis.set_major_locator(ticker.MaxNLocator(most, steps=[1, 2, 5, 10], integer=picture.x_scale == "whole"))
    if picture.y_scale == "root":
        top = axes.get_ylim()[1]
        axes.set_yscale("function", functions=(_root, np.square))
        roots = ticker.MaxNLocator(6, integer=top > 4).tick_values(0, top**0.5)
        axes.set_yticks([float(f"{root**2:.2g}") for root in roots])
        axes.set_ylim(0, 1.05 * top)
    elif picture.y_scale == "from zero":
        axes.set_ylim(bottom=0)
    elif picture.y_scale == "share":
        axes.set_ylim(-0.03, 1.03)
    if picture.has_diagonal:
        ends = np.clip([*axes.get_xlim(), *axes.get_ylim()], -0.03, 1.03)
        axes.set(xlim=(ends.min(), ends.max()), ylim=(ends.min(), ends.max()))
        axes.axline((0, 0), slope=1, color=_SOFT, linewidth=0.8, linestyle="--", zorder=1)


def _root(values: Any) -> Any:
    return np.sqrt(np.maximum(values, 0))


def _legend_rows(picture: Picture, width: float) -> list[list[tuple[str, Any]]]:
    """The labels and samples of the kinds of layer, and then those of the colours."""
    entries: dict[str, Any] = {}
    for layer in [layer for _, layers in picture.panels for layer in layers if len(layer.x)]:
        colour, parts = _colour(layer, picture) if layer.series is None else _SOFT, list[Any]()
        if layer.style == "bars":
            parts.append(Patch(color="#c3cad3"))
        elif layer.style in _MARKERS:
            face = colour if layer.style == "points" else "none"
            parts.append(Line2D([], [], ls="", marker=_MARKERS[layer.style], ms=4.5, color=colour, mfc=face))
        elif layer.style == "ranges" and not layer.is_faint:
            parts.append(Line2D([], [], color=colour, lw=2, marker="" if layer.y is None else "o", ms=5))
        else:
            parts += [Patch(color=colour, alpha=_opacity(layer) + 0.04, linewidth=0)] * (layer.band is not None)
            parts += [Line2D([], [], color=colour, linewidth=1.6)] * (layer.y is not None)
        entries.setdefault(layer.label, tuple(parts))
    patches = [Patch(color=_series_colour(at, len(picture.series))) for at in range(len(picture.series))]
    rows: list[list[tuple[str, Any]]] = []
    for own in (entries.items(), zip(map(_text, picture.series), patches, strict=True)):
        room = 0.0
        for label, handle in own:
            if room < (inches := 0.42 + len(label) / 16):
                rows.append([])
                room = width - 0.1
            rows[-1].append((label, handle))
            room -= inches
    return rows


def _add_legend(figure: Figure, row: list[tuple[str, Any]], top: float) -> None:
    options: Any = {"frameon": False, "fontsize": 9, "columnspacing": 1.1, "handlelength": 1.4, "handletextpad": 0.5}
    handles = [handle for _, handle in row]
    legend = figure.legend(
        handles, ["."] * len(row), loc="upper left", bbox_to_anchor=(0, top), ncols=len(row), **options
    )
    for text, (label, _) in zip(legend.get_texts(), row, strict=True):
        text.set_text(label)  # Given above, one that starts with an underscore would be left out.
