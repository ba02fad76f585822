"""Cursor paging, newest first. A cursor is a place, so additions and deletions neither repeat nor skip an item."""

import base64
import math
import struct
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Protocol, TypeVar

from fastapi import Depends, Query

from tvcm_engine.errors import refusal
from tvcm_store import Position

_CURSOR = struct.Struct(">d16s")


class _Positioned(Protocol):
    @property
    def position(self) -> Position: ...


Item = TypeVar("Item", bound=_Positioned)


@dataclass(frozen=True)
class Page:
    """The page asked for."""

    after: Position | None
    limit: int

    def split(self, found: Sequence[Item]) -> tuple[Sequence[Item], str | None]:
        """From up to `limit + 1` items, this page's items and the next page's cursor."""
        if len(found) <= self.limit:
            return found, None
        created_at, last_id = found[self.limit - 1].position
        return found[: self.limit], base64.urlsafe_b64encode(_CURSOR.pack(created_at, bytes.fromhex(last_id))).decode()


def _position(cursor: str) -> Position:
    try:
        created_at, last_id = _CURSOR.unpack(base64.urlsafe_b64decode(cursor))
    except (ValueError, struct.error):
        created_at = math.nan
    if not math.isfinite(created_at):
        raise refusal("invalid_cursor", "`cursor` must be the `next_cursor` of an earlier page.", field="cursor")
    return created_at, last_id.hex()


async def _page(
    cursor: Annotated[str | None, Query(description="The `next_cursor` of the page before.")] = None,
    limit: Annotated[int, Query(ge=1, le=200, description="The most items on the page.")] = 50,
) -> Page:
    return Page(_position(cursor) if cursor else None, limit)


PageDep = Annotated[Page, Depends(_page)]
