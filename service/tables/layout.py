"""Finds the table in a grid of text: its header, and the titles and footers that are no part of it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import polars as pl

from service.tables.assembly import RawColumn, RawTable, no_rows
from service.tables.cells import MISSING_MARKERS, VALUE, trimmed
from service.tables.names import notice_at_rows
from service.tables.options import ReadOptions
from service.tables.table import Reading
from tvcm_engine.errors import Notice, refusal

SAMPLE_ROWS = 1_000
SAMPLE_CELLS = 20_000
LONGEST_FOOTER = 30

is_value = re.compile(VALUE).match
_TOTAL = re.compile(
    r"(?i)((grand )?totals?|sum|summe|gesamt|overall|mean|average|median|"
    r"min(imum)?|max(imum)?|s\.?d|std\.? ?dev|count)\W*"
)
_NO_DATA = {"", *MISSING_MARKERS}


@dataclass(frozen=True)
class Row:
    """A row of the sample that has something in it."""

    number: int
    cells: list[str]
    lines: int = 1  # a quoted cell may hold line breaks

    def cell(self, position: int) -> str:
        """A cell, which is empty beyond the row's end."""
        return self.cells[position] if position < len(self.cells) else ""


@dataclass(frozen=True)
class Layout:
    """Where the table lies."""

    header_row: int  # 0 if there is none
    first_row: int
    names: list[str]  # one for each column, empty where there is none
    value_columns: list[int]  # those of numbers and dates
    warnings: list[Notice]


def find_layout(rows: Sequence[Row], options: ReadOptions, *, spaced: bool = False) -> Layout:
    """Take the header to be the row above the data that has words where they have numbers."""
    after = options.first_row or (options.header_row or 0) + 1
    body = [row for row in rows if after <= row.number <= (options.last_row or row.number)]
    if not body:
        raise no_rows()
    rich = [row for row in body if any(map(is_value, row.cells))] or body
    width = max(Counter(len(row.cells) for row in rich).items(), key=lambda item: item[::-1])[0]
    full = [row for row in rich if len(row.cells) == width]
    typical = full[len(full) // 2 :]
    values = [position for position in range(width) if _holds_values([row.cells[position] for row in typical])]
    filled = sorted(sum(map(bool, row.cells)) for row in typical)[len(typical) // 2]

    def is_data(row: Row) -> bool:
        cells = [cell for position in values if (cell := row.cell(position)) not in _NO_DATA]
        readable = sum(bool(is_value(cell)) for cell in cells)
        return len(row.cells) == width and 2 * readable > len(cells) and 2 * sum(map(bool, row.cells)) > filled

    start = next((at for at in range(len(body)) if all(map(is_data, body[at : at + 3]))), len(body) - 1)
    header = next((row for row in rows if row.number == options.header_row), None)
    if options.header_row is None:
        above = [row for row in rows if row.number < after] if options.first_row else body[: start + 1]
        if spaced:
            prose = [at for at, row in enumerate(above[:-1]) if _is_prose(row) or abs(len(row.cells) - width) > 1]
            above = above[prose[-1] + 1 :] if prose else above
        header = _choose_header(above if values else above + body[1:20], typical, values, width, filled)
    elif options.header_row and header is None:
        raise refusal("no_header", f"Row {options.header_row} is empty. Correct `header_row`.", field="header_row")

    warnings = []
    if options.first_row or (options.header_row == 0 and not values):
        first = after
    elif header:
        first = header.number + header.lines
        below = next((row for row in body if row.number >= first), None)
        if below and len(values) > 1 and _is_caption(below, typical, values):
            first = below.number + below.lines
            message = (
                f"Line {below.number}, under the header, has no numbers or dates, and was skipped as units or labels. "
                "If it is data, set `first_row`."
            )
            warnings.append(Notice(code="rows_skipped", message=message))
    else:
        while start and len((above_it := body[start - 1]).cells) == width:
            wordy = not any(is_value(above_it.cell(position)) for position in values)
            if wordy and (options.header_row is None or _is_prose(above_it)):
                break
            start -= 1
        first = body[start if values else 0].number
    top = header.number if header else first
    if rows[0].number < top and not (options.header_row or options.first_row):
        message = f"Text above line {top} was skipped. If that is wrong, set `header_row` or `first_row`."
        warnings.append(Notice(code="rows_skipped", message=message))
    if not header and options.header_row is None and not options.column_names:
        message = (
            "No header was found, so the columns are named column_1, column_2 and so on. Name them with "
            "`column_names`, or set `header_row`."
        )
        warnings.append(Notice(code="no_header", message=message))
    return Layout(header.number if header else 0, first, _names(header, full, width), values, warnings)


def _holds_values(cells: Sequence[str]) -> bool:
    present = [cell for cell in cells if cell not in _NO_DATA]
    return 2 * sum(bool(is_value(cell)) for cell in present) > len(present)


def _recurs(row: Row, data: Sequence[Row], values: Sequence[int]) -> bool:
    """Whether one of a row's words is found again in its column, or is built like the identifiers there."""
    for position, cell in enumerate(row.cells):
        if cell not in _NO_DATA and position not in values:
            shapes = {re.sub("[0-9]+", "0", other.cell(position)) for other in data if other.cells != row.cells}
            if re.sub("[0-9]+", "0", cell) in shapes:
                return True
    return False


def _is_caption(row: Row, data: Sequence[Row], values: Sequence[int]) -> bool:
    words = sum(row.cell(position) not in _NO_DATA for position in values)
    return bool(words) and not any(map(is_value, row.cells)) and not _recurs(row, data, values)


def _choose_header(
    candidates: Sequence[Row], data: Sequence[Row], values: Sequence[int], width: int, filled: int
) -> Row | None:
    """The row of the table's width that names the most columns, the most plainly; of equals, the first."""
    best, best_score = None, None
    for row in candidates:
        cells = ["", *row.cells] if len(row.cells) == width - 1 and row.cells[-1] else row.cells
        named = [cell for cell in cells if cell]
        if len(named) < min(2, filled) or 2 * len(named) < filled:
            continue
        over_values = [cell for position, cell in enumerate(cells) if position in values and cell not in _NO_DATA]
        numbers = [cell for cell in over_values if is_value(cell)]
        if (values and not over_values) or (numbers and not _are_visits(row, numbers, len(over_values), data, values)):
            continue
        fits = len(cells) >= width and not any(cells[width:])
        plain = sum(bool(re.fullmatch(r"[^\W\d][\w.]*", cell)) for cell in set(named)) if values else 0
        score = (fits, not (values and _recurs(row, data, values)), len(set(named)), plain)
        if best_score is None or score > best_score:
            best, best_score = row, score
    return best


def _is_prose(row: Row) -> bool:
    """Split at its spaces, any sentence might pass for a header but for its punctuation."""
    line = " ".join(row.cells)
    return re.search(r"[^\W\d][,:;](?: |$)|\w[.!]$", line) is not None


def _are_visits(row: Row, numbers: Sequence[str], count: int, data: Sequence[Row], values: Sequence[int]) -> bool:
    """Whether a row with numbers is still a header, as `id,arm,0,4,8` is."""
    if len(numbers) == sum(map(bool, row.cells)) or _recurs(row, data, values):
        return False
    if 2 * len(numbers) < count:
        return True
    try:
        times = [float(number.replace(",", ".")) for number in numbers]
    except ValueError:
        return len(numbers) > 1 and bool(row.cells[0]) and not is_value(row.cells[0])
    return len(times) > 1 and not is_value(row.cells[0]) and all(early < late for early, late in pairwise(times))


def _names(header: Row | None, data: Sequence[Row], width: int) -> list[str]:
    names = [" ".join(cell.split()) for cell in header.cells] if header else []
    first = [row.cells[0] for row in data]
    # R writes no name at all above its row names. A separator at the end of each row of data looks much the same.
    if header and len(names) == width - 1 and len(set(first)) == len(first) and any(row.cells[-1] for row in data):
        return ["", *names]
    return names or [""] * width


def grid_table(
    cells: list[pl.Series], lines: pl.Series, layout: Layout, options: ReadOptions, reading: Reading
) -> tuple[RawTable, pl.Series]:
    """Name the columns, and drop empty rows, unnamed empty columns, footers and repeats of the header.

    Also returns the positions of the rows that were kept.
    """
    warnings = list(layout.warnings)
    names = layout.names + [""] * (len(cells) - len(layout.names))
    # A quick look at one column finds the few candidates, and each further column narrows them.
    lead = next((position for position, name in enumerate(names) if name), 0)
    empty = (cells[lead] < "!").fill_null(True).arg_true()
    repeats = cells[lead].str.contains(names[lead], literal=True).arg_true() if any(names) else empty.clear()
    for name, column in zip(names, cells, strict=True):
        if len(empty) or len(repeats):
            empty = empty.filter(trimmed(column.gather(empty)).is_null())
            repeats = repeats.filter(trimmed(column.gather(repeats)).fill_null("") == name)
    keep = pl.repeat(True, len(lines), eager=True).scatter(empty, False)
    repeats = repeats.filter(keep.gather(repeats))
    if len(repeats):
        keep = keep.scatter(repeats, False)
        message = "The header is repeated in {rows}; those were skipped."
        warnings.append(notice_at_rows("rows_skipped", message, lines.gather(repeats) - layout.first_row + 1))
    kept = keep.arg_true()
    if options.last_row is None and (footer := _footer_length(cells, kept, layout)):
        message = (
            f"The lines from {lines[kept[-footer]]} on look like totals or notes, and were skipped. "
            "If they are data, set `last_row`."
        )
        warnings.append(Notice(code="rows_skipped", message=message))
        kept = kept.head(len(kept) - footer)
    if len(kept) and kept[-1] == len(kept) - 1:
        cells = [column.head(len(kept)) for column in cells]
    else:
        cells = [column.gather(kept) for column in cells]
    columns = [
        RawColumn(name, column) for name, column in zip(names, cells, strict=True) if name or trimmed(column).count()
    ]
    reading = reading.model_copy(update={"header_row": layout.header_row, "first_row": layout.first_row})
    return RawTable(columns, reading, warnings, lines.gather(kept) - layout.first_row + 1), kept


def _footer_length(cells: Sequence[pl.Series], kept: pl.Series, layout: Layout) -> int:
    """The number of last rows that hold a total, or only a remark."""
    tail = kept.tail(min(LONGEST_FOOTER, max(len(kept) - 1, 0)))
    length = 0
    for row in reversed(list(zip(*(column.gather(tail).to_list() for column in cells), strict=True))):
        words = [cell.strip() for cell in row if cell and cell.strip()] or [""]
        first = row[0].strip() if row[0] else ""
        # A remark has several words; `Patient 12` is an id.
        remark = bool(re.search(r"[^\W\d]\W* \W*[^\W\d]|[:(]", words[0])) or first.startswith("#")
        noted = _TOTAL.fullmatch(first) or (remark and not any(map(is_value, words)))
        if not (layout.value_columns and first and noted and (cells[0] == row[0]).sum() == 1):
            break
        length += 1
    return length
