"""The `Prefer` header of RFC 7240, and waiting as it asks."""

import asyncio
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Annotated, Protocol, TypeVar

from fastapi import Depends, Header, Request

from service.context import services_of
from service.problems import found

_WAIT = re.compile(r'wait\s*=\s*"?([0-9]+(?:\.[0-9]+)?)"?')


@dataclass(frozen=True)
class Preferences:
    """What the caller prefers. `deadline` is on the monotonic clock."""

    queued: bool
    wait_seconds: float | None
    deadline: float

    @property
    def applied(self) -> dict[str, str]:
        """The header that says what was honoured."""
        items = ["respond-async"] if self.queued else []
        items += [] if self.wait_seconds is None else [f"wait={self.wait_seconds:g}"]
        return {"Preference-Applied": ", ".join(items)} if items else {}


async def _preferences(
    request: Request,
    prefer: Annotated[
        str | None,
        Header(
            alias="Prefer",
            description="`wait=N` holds the reply until the fit ends or N seconds pass. `respond-async` queues a new "
            "fit however small it is.",
        ),
    ] = None,
) -> Preferences:
    # The header may come more than once. What is not understood is ignored, as the RFC asks.
    text = ",".join(request.headers.getlist("prefer")) if prefer is not None else ""
    items = [item.partition(";")[0].strip() for item in text.lower().split(",")]
    waits = [float(found[1]) for found in map(_WAIT.fullmatch, items) if found]
    seconds = min(waits[0], services_of(request).settings.max_wait_seconds) if waits else None
    queued = "respond-async" in items and request.method == "POST"
    return Preferences(queued, seconds, time.monotonic() + (seconds or 0))


PreferencesDep = Annotated[Preferences, Depends(_preferences)]


class _Awaited(Protocol):
    @property
    def id(self) -> str: ...
    @property
    def owner(self) -> str: ...
    @property
    def ended(self) -> bool: ...


Awaited = TypeVar("Awaited", bound=_Awaited)


async def wait(
    request: Request, record: Awaited, find: Callable[[str, str], Awaited | None], kind: str, deadline: float
) -> Awaited:
    """A fit or batch once it has ended, or as it is when the time is up, the caller has left or the service stops."""
    services, start = services_of(request), time.monotonic()
    services.waiting += 1
    try:
        while not (record.ended or services.stopping) and (now := time.monotonic()) < deadline:
            # A share of the time so far: a short fit is seen at once, and a long one costs few queries. When many
            # wait, each asks less often.
            pause = max(0.004, (now - start) / 25) * min(services.waiting, 3)
            await asyncio.sleep(min(pause, 0.25, deadline - now))
            record = found(await services.light(find, record.owner, record.id), kind)
            if await request.is_disconnected():
                break
    finally:
        services.waiting -= 1
    return record
