"""Choosing a media type by `Accept`, as RFC 9110 describes."""

from collections.abc import Sequence

from starlette.requests import Request

from service.problems import ProblemError

JSON, CSV, HTML = "application/json", "text/csv", "text/html"


def negotiate(request: Request, offers: Sequence[str]) -> str:
    """The offer of highest quality. At a tie, one that is named beats a wildcard, and then the first offer wins."""
    header = ",".join(request.headers.getlist("accept"))
    if header.strip() in ("", "*/*"):
        return offers[0]
    qualities = dict(map(_preference, header.lower().split(",")))

    def rank(offer: str) -> tuple[float, int]:
        for specificity, pattern in ((2, offer), (1, f"{offer.partition('/')[0]}/*"), (0, "*/*")):
            if pattern in qualities:
                return qualities[pattern], specificity
        return 0.0, 0

    best = max(offers, key=rank)
    if rank(best)[0] == 0:
        message = f"This answer is available as {' or '.join(offers)}: allow that in `Accept`, or leave the header out."
        raise ProblemError(406, "not_acceptable", message, field="Accept")
    return best


def _preference(item: str) -> tuple[str, float]:
    pattern, *parameters = ("".join(part.split()) for part in item.split(";"))
    try:
        quality = next(float(parameter[2:]) for parameter in parameters if parameter.startswith("q="))
    except (StopIteration, ValueError):
        quality = 1.0
    return pattern, quality if 0 <= quality <= 1 else 1.0
