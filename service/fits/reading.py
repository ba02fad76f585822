"""From the bytes of a fit's request to its fields and its inline table."""

from service.fits.schemas import FitRequest
from service.tables import Limits, Table, inline_table
from service.validation import parse_json, validate


def read_request(body: bytes, limits: Limits) -> tuple[FitRequest, Table | None]:
    """The request without its `data`, and the table that those make."""
    request = validate(FitRequest, parse_json(body))
    table = None if request.data is None else inline_table(request.data, limits)
    return request.model_copy(update={"data": None}), table
