"""Tables as clinical teams hold them: readers for their files, and the shaping that leads to a fit."""

from service.tables.limits import Limits, TooLargeError
from service.tables.options import ReadOptions, Shaping
from service.tables.reading import read_table
from service.tables.records import inline_table
from service.tables.shaping import Shaped, shape
from service.tables.table import Description, Table

__all__ = [
    "Description",
    "Limits",
    "ReadOptions",
    "Shaped",
    "Shaping",
    "Table",
    "TooLargeError",
    "inline_table",
    "read_table",
    "shape",
]
