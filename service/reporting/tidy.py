"""Answers as tidy CSV that is safe to open in a spreadsheet."""

import io

import polars as pl

from tvcm_engine.answers import Contrast, Curves, Diagnostics, Draws, Predictions, Tests

Answer = Curves | Contrast | Predictions | Tests | Draws | Diagnostics

# A spreadsheet set to semicolons or tabs starts a new cell in the middle of ours, whatever the quotes.
_FORMULA = r"""(^|[;\t\r\n])([\s"--[\t\r\n]]*[-=+@－＝＋＠])"""
_NEGATIVE_NUMBER = r"^-[0-9]+(\.[0-9]+)?$"


def to_csv(answer: Answer) -> bytes:
    """UTF-8, with every digit kept. If the answer has warnings, a last column holds their codes."""
    frame = pl.DataFrame(answer.table(), strict=False)
    if answer.warnings:
        frame = frame.with_columns(warnings=pl.lit(" ".join(dict.fromkeys(one.code for one in answer.warnings))))
    text = pl.col(pl.String)
    guarded = text.str.replace_all(_FORMULA, "${1}'${2}").str.replace(r"^([\t\r])", "'${1}")
    frame = frame.with_columns(pl.when(text.str.contains(_NEGATIVE_NUMBER)).then(text).otherwise(guarded))
    buffer = io.BytesIO()
    frame.write_csv(buffer, line_terminator="\r\n")
    return buffer.getvalue()
