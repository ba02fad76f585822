"""One attempt at one stored fit."""

import gc
import logging
import os
import threading
import time
from collections.abc import Callable
from contextlib import suppress

from tvcm_engine import InputError
from tvcm_store import FitRecord, Outcome, Store, StoreUnavailableError
from worker import Failure, JobSettings
from worker.fitting import compute, failure, rehearse
from worker.holders import new_holder
from worker.logs import log
from worker.rows import unpack_study

_HEARTBEAT_SECONDS = 0.25  # progress and cancelling seem immediate, for a few small writes a second
_STOP_SECONDS = 3  # the engine reports progress, and so can stop, far more often than this


class _StoppedError(Exception):
    """The fit is no longer this attempt's."""


class _Attempt:
    """Computes in the calling thread, while a second thread keeps the lease and watches for reasons to stop."""

    def __init__(self, store: Store, fit: FitRecord, holder: str, settings: JobSettings) -> None:
        self._store, self._fit, self._holder, self._settings = store, fit, holder, settings
        self._deadline = time.monotonic() + settings.time_limit_seconds
        self._progress = 0.0
        self._outcome: Outcome | None = None
        self._lost = False
        self._over = threading.Event()

    def run(self, shutting_down: Callable[[], bool]) -> str:
        threading.Thread(target=self._watch, args=(shutting_down,), daemon=True).start()
        try:
            outcome = self._outcome = self._compute()
            return outcome.status if self._save(outcome) else "dropped"
        except _StoppedError:
            return "dropped"
        except (StoreUnavailableError, SystemExit):
            with suppress(StoreUnavailableError):
                self._hand_back()
            raise
        finally:
            self._over.set()

    def _compute(self) -> Outcome:
        rows = self._store.fits.rows(self._fit)
        if rows is None:
            raise _StoppedError
        try:
            study = unpack_study(rows, self._fit.specification)
            del rows
            return compute(study, self._fit.warnings, self._report)
        except _StoppedError:
            raise
        except InputError as error:
            return failure(error)
        except MemoryError:
            message = "The worker ran out of memory: use fewer knots, draws or rows."
            return Outcome.failure(Failure.OUT_OF_MEMORY, message)
        except Exception as error:
            log("fit_error", logging.ERROR, error, fit=self._fit.id)
            message = "The fit met a fault in the service. Its log has the details."
            return Outcome.failure(Failure.INTERNAL_ERROR, message)

    def _report(self, progress: float) -> None:
        if self._lost:
            raise _StoppedError
        self._progress = max(self._progress, float(progress))

    def _save(self, outcome: Outcome) -> bool:
        """Keep the result through an outage of the database: it may have taken an hour to compute."""
        while True:
            try:
                return self._store.jobs.finish(self._fit.id, self._holder, outcome)
            except StoreUnavailableError:
                if self._lost:
                    return False
                time.sleep(_HEARTBEAT_SECONDS)

    def _hand_back(self) -> None:
        self._store.jobs.requeue(self._fit.id, self._holder, count_attempt=False)

    def _watch(self, shutting_down: Callable[[], bool]) -> None:
        interval = min(_HEARTBEAT_SECONDS, self._settings.lease_seconds / 4)
        while not self._lost:
            if self._over.wait(interval):
                return
            leaving = shutting_down()
            try:
                self._lost = not self._beat(leaving)
            except StoreUnavailableError:
                self._lost = leaving
        if not self._over.wait(_STOP_SECONDS):
            # The engine is deep in one long call. Both runners replace a process that ends.
            log("worker_restarting", logging.WARNING, fit=self._fit.id)
            os._exit(1)

    def _beat(self, leaving: bool) -> bool:
        """Whether the attempt goes on."""
        if leaving:
            self._hand_back()
            return False
        if time.monotonic() > self._deadline:
            message = (
                f"The fit passed the time limit of {self._settings.time_limit_seconds:g} seconds: use fewer draws or "
                "knots, or have the operator raise TVCM_TIME_LIMIT_SECONDS."
            )
            # A result that only waits for the database was made in time.
            outcome = self._outcome or Outcome.failure(Failure.TIME_LIMIT, message)
            self._store.jobs.finish(self._fit.id, self._holder, outcome)
            return False
        return self._store.jobs.renew(self._fit.id, self._holder, self._settings.lease_seconds, self._progress)


def warm_up(store: Store) -> None:
    """Do what would otherwise slow this process's first job. Runners call it before the process takes any."""
    rehearse()
    with suppress(StoreUnavailableError):  # the first job connects instead, and logs a failure
        store.ping()
    gc.freeze()  # the modules' objects stay for good, and scanning them would pause fits
    log("worker_warm")


def run_job(store: Store, settings: JobSettings, shutting_down: Callable[[], bool] = lambda: False) -> None:
    """Run the queued fit whose turn it is, if there is one.

    Runners call this once for each id that they get, whichever fit it names: only SQL knows whose turn it is.
    The fit goes back to the queue, with no attempt counted, once `shutting_down` is true or on `SystemExit`.
    Call this only in a process that is replaced when it ends: that is how a fit that will not stop is stopped.
    """
    holder, start = new_holder(), time.monotonic()
    try:
        fit = store.jobs.claim_next(holder, settings.lease_seconds)
        if fit is None:
            return
        log("fit_started", fit=fit.id, attempt=fit.attempts)
        status = _Attempt(store, fit, holder, settings).run(shutting_down)
        log("fit_ended", fit=fit.id, attempt=fit.attempts, status=status, seconds=round(time.monotonic() - start, 4))
    except StoreUnavailableError as error:
        log("database_unavailable", logging.WARNING, cause=error.cause)  # a sweeper will send the fit again
