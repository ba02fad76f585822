"""A fit as it is asked for, and as it is shown."""

from datetime import datetime
from typing import Annotated, Any, Self

from pydantic import BaseModel, Field, SkipValidation, model_validator

from service.tables import Shaping
from tvcm_engine import Notice, Specification
from tvcm_engine.errors import Problem
from tvcm_engine.specification import conflict
from tvcm_engine.summary import Summary
from tvcm_store import FitRecord, Status

Cell = float | str | bool | None


class FitRequest(Shaping, Specification):
    """The data, how to shape them, and the model. Give either `data` or `dataset_id`."""

    # The table's reader checks the cells, many times faster and with rows in its messages.
    data: SkipValidation[dict[str, list[Cell]] | list[dict[str, Cell]] | None] = Field(
        None, repr=False, description="Columns by name, or a list of rows. A missing value is null."
    )
    dataset_id: Annotated[str, Field(max_length=100)] | None = Field(None, description="From `POST /v1/datasets`.")

    @model_validator(mode="after")
    def _check_source(self) -> Self:
        if self.data is None and self.dataset_id is None:
            raise conflict("There are no data: give `data`, or the `dataset_id` of an upload.", "missing_field")
        if self.data is not None and self.dataset_id is not None:
            raise conflict("Give either `data` or `dataset_id`, not both.")
        return self


class FitError(BaseModel):
    """Why a fit failed."""

    code: str
    message: str
    problems: list[Problem]


class FitResource(BaseModel):
    """A fit in any state."""

    id: str
    status: Status
    progress: float = Field(description="From 0 to 1.")
    warnings: list[Notice]
    error: FitError | None
    result: Summary | None = Field(description="Null until the fit succeeds.")
    request: dict[str, Any] = Field(description="The request without `data`, with its defaults and seed filled in.")
    dataset_id: str | None
    data_digest: str = Field(description="SHA-256 of the columns that the model reads, after shaping.")
    engine_version: str
    seed: int
    attempts: int = Field(description="How often the fit was started. It starts again when its worker dies.")
    created_at: datetime
    started_at: datetime | None
    finished_at: datetime | None

    @classmethod
    def of(cls, record: FitRecord) -> Self:
        """Show a stored fit."""
        source = {} if record.dataset_id is None else {"dataset_id": record.dataset_id}
        request = source | record.specification | record.shaping
        return cls.model_validate(
            vars(record) | {"result": record.summary, "request": request, "seed": request["seed"]}
        )


class FitPage(BaseModel):
    """Fits, newest first."""

    items: list[FitResource]
    next_cursor: str | None = Field(description="Null on the last page.")
