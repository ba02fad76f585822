"""From panels to the bytes of an image. The same panels always give the same bytes."""

import functools
import io
import math
import threading
import warnings
from collections.abc import Callable, Sequence

from matplotlib import font_manager, style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from service.reporting.queries import ImageFormat

Panel = Callable[[Axes], None]

_PANEL_INCHES = (4.4, 3.0)
_NOTE_INCHES = 0.3
_WIDER_FONTS = ("Noto Sans CJK SC", "Noto Sans CJK JP", "Microsoft YaHei", "PingFang SC", "Arial Unicode MS")
_STYLE = {
    "axes.axisbelow": True,
    "axes.edgecolor": "#6b7280",
    "axes.formatter.limits": (-4, 6),
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "axes.xmargin": 0.02,
    "grid.color": "#eceef1",
    "svg.fonttype": "none",  # the viewer then finds a font for any script
    "text.parse_math": False,  # a column may be named `cost in $`
}
# Matplotlib's settings are global, and are read until the last byte is written.
_LOCK = threading.Lock()
# The warning would put users' text, and a line that is not JSON, into the log.
warnings.filterwarnings("ignore", r"Glyph \d+ .* missing from|Matplotlib currently does not support")


@functools.cache
def _fonts() -> list[str]:
    installed = font_manager.get_font_names()
    return ["DejaVu Sans", *(name for name in _WIDER_FONTS if name in installed), "sans-serif"]


def draw(panels: Sequence[Panel], image_format: ImageFormat, *, note: str = "", salt: str = "tvcm") -> bytes:
    """Lay panels out on a grid, with a note below. Images that share a page need each its own `salt` for ids."""
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = math.ceil(len(panels) / columns)
    lines = note.count("\n") + 1 if note else 0
    size = (_PANEL_INCHES[0] * columns, _PANEL_INCHES[1] * rows + _NOTE_INCHES * math.sqrt(lines))
    buffer = io.BytesIO()
    with _LOCK, style.context(["default", _STYLE, {"font.family": _fonts(), "svg.hashsalt": salt}]):
        figure = Figure(size, layout=ConstrainedLayoutEngine(w_pad=0.08, h_pad=0.06))
        grid = figure.add_gridspec(rows, columns)
        for position, panel in enumerate(panels):
            panel(figure.add_subplot(grid[position]))
        if note:
            figure.supxlabel(note, x=0.01, ha="left", size=8.5, color="#4b5563")
        unstamped = ("Creator", "Date", "Format", "Type") if image_format == "svg" else ("Software",)
        figure.savefig(buffer, format=image_format, dpi=130, metadata=dict.fromkeys(unstamped))
    return buffer.getvalue()
