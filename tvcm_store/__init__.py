"""Data sets, fits and keys in SQL. Every query lives in this package, which is internal to the service."""

from tvcm_store.database import STALE_SECONDS, Position, StoreError, StoreUnavailableError, is_id
from tvcm_store.datasets import DatasetRecord
from tvcm_store.fits import DuplicateKeyError, FitRecord, NewFit, TooManyFitsError
from tvcm_store.keys import ANONYMOUS, Caller
from tvcm_store.outcomes import DURATION_BOUNDS, Outcome, Status
from tvcm_store.store import Store

__all__ = [
    "ANONYMOUS",
    "DURATION_BOUNDS",
    "STALE_SECONDS",
    "Caller",
    "DatasetRecord",
    "DuplicateKeyError",
    "FitRecord",
    "NewFit",
    "Outcome",
    "Position",
    "Status",
    "Store",
    "StoreError",
    "StoreUnavailableError",
    "TooManyFitsError",
    "is_id",
]
