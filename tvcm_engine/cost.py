"""A rough forecast of a fit's running time, good enough to choose between answering and queueing."""

from tvcm_engine.covariance import COVARIANCES
from tvcm_engine.data.schedule import Schedule
from tvcm_engine.data.study import Term
from tvcm_engine.schema import limits
from tvcm_engine.schema.specification import Gibbs, Specification, Wls
from tvcm_engine.smoothing import SMOOTHERS
from tvcm_engine.smoothing.adaptive import RICH_KNOTS


def count_operations(specification: Specification, schedule: Schedule, coded: list[Term], linear: bool) -> float:
    """Count the leading operations of each stage."""
    rows, subjects, tabulated = schedule.rows, schedule.subjects, schedule.time_index is not None
    terms = len(coded)
    own = [covariate.knots or 0 for covariate in specification.covariate_options]
    size = specification.basis.degree + 1 + max([specification.basis.knots or 10, *own])
    parameters = terms * size
    one_pass = rows * (40 * (terms + 1) ** 2 if tabulated else parameters * (parameters + 100))
    jackknife = min(rows, 2500 * rows / subjects) * parameters * (2 * parameters + 400) + 150 * rows * parameters / 10
    total = 1000 * rows * terms / 2 + one_pass + jackknife + 100 * parameters**3
    learning = 0.0
    if not specification.is_fixed_kernel:
        rich = min(terms * (RICH_KNOTS + 4), limits.MAX_PARAMETERS)
        if not COVARIANCES[specification.covariance_name].diagonal:
            learning, one_pass = 2e8 + 2.5e4 * min(rows, 12_000), rows * rich * (rich + 150)
            if not any(term.changes for term in coded):  # The pass is then on a narrow band.
                one_pass = min(one_pass, rows * (4000 + 180 * terms**2))
        averaging = terms * (1.2e8 + 3 * rich**3)
        total += one_pass + learning + averaging
    if specification.cluster:  # Each cluster's rows are gathered and decomposed.
        total += 3000 * rows * terms + 60 * schedule.units * parameters**3
    if not linear:
        total += 12 * (one_pass + 1000 * rows + 30 * parameters**3) + 6 * learning + 3e4 * rows * bool(learning)
    if SMOOTHERS[specification.smoothing].searched:
        counts = specification.basis.max_knots + 1
        candidates = min(counts**terms, max(1500, 4 * terms * counts))
        total += one_pass * (1 if tabulated else counts**2 / 2) + candidates * (1e6 + 5 * parameters**3)
        if specification.smoothing == "subject_cv":
            total += min(candidates, 4 * terms * counts) * (jackknife + 1e7)
    one_variance_step = 0.0
    if not COVARIANCES[specification.correlation].diagonal:
        one_variance_step = subjects * 20 * parameters * (parameters + 50) + 1e7
        total += 8 * one_variance_step + rows * parameters * (2 * parameters + 800)
    method = specification.method_options
    if isinstance(method, Gibbs):
        total += method.iterations * (parameters**3 + 2e5 + one_variance_step / 2)
    elif not isinstance(method, Wls):
        resampling = subjects * (parameters**2 / 3 + 100) + parameters**3 if method.name == "bootstrap" else 0
        total += method.draws * (resampling + 20 * parameters**2)
    return total
