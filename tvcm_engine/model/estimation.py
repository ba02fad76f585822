"""The point estimate that every method of inference starts from."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress

import numpy as np

from tvcm_engine.data.study import Study
from tvcm_engine.errors import Notice
from tvcm_engine.inference.jackknife import Regression
from tvcm_engine.model.basis import CurveBasis
from tvcm_engine.model.design import Design
from tvcm_engine.model.families import fit_family
from tvcm_engine.model.identification import DEFAULT_KNOTS, BasisMaker, has_room, starting_model
from tvcm_engine.model.knot_search import Search, search_knots
from tvcm_engine.model.reml import Criterion, Penalties, Solution
from tvcm_engine.model.subject_effects import SubjectProducts, VarianceFit, fit_variance
from tvcm_engine.numerics import Floats, Progress, portion
from tvcm_engine.summary import SearchStep

MOST_DEFAULT_KNOTS = 4 * DEFAULT_KNOTS
# A curve that uses this share of its basis may be held back by the basis and not by the penalty.
_CROWDED = 0.85
_CLEAR_DETAIL = 5  # an F ratio


@dataclass(frozen=True)
class Estimate:
    """A fitted model in standardised units. For binomial and poisson, `design` is the working regression."""

    bases: list[CurveBasis]
    design: Design
    criterion: Criterion
    solution: Solution
    notices: list[Notice]
    variance_fit: VarianceFit | None = None
    family_deviance: float | None = None
    search: Search | None = None
    centred: bool = True

    @property
    def regression(self) -> Regression:
        fit = self.variance_fit
        return Regression(self.design, self.solution, (fit.subjects.basis, fit.marginal.root) if fit else None)

    @cached_property
    def scale_constant(self) -> float:
        """What turns −2 log p of the standardised, √w-scaled rows into that of the response itself."""
        study = self.design.study
        return float(2 * study.rows * np.log(study.coding.response_unit) - np.log(study.weights).sum())

    @property
    def log_spread(self) -> float:
        """Σ log |Vᵢ|, which is zero without subject effects."""
        return self.variance_fit.marginal.log_determinant if self.variance_fit else 0.0

    @property
    def effective_parameters(self) -> list[float]:
        shares = self.solution.effective_parameters
        return [float(shares[block].sum()) for block in self.design.blocks]


def estimate_model(study: Study, progress: Progress) -> Estimate:
    """Choose the bases and the smoothing, and solve."""
    start = starting_model(study)
    specification, maker = study.specification, start.maker
    design, bases, counts, search = start.design, start.bases, start.counts, None
    products: Floats | None = start.products
    if specification.smoothing in ("pcv", "subject_cv"):
        searched = design
        if specification.family != "gaussian":
            # Candidates are compared on one working regression: that of a flexible, penalised fit.
            flexible = maker.bases([min(DEFAULT_KNOTS, maker.useful_knots)] * len(counts))
            searched = fit_family(design.with_bases(flexible), flexible, True, portion(progress, 0.0, 0.1)).design
        search = search_knots(searched, maker, portion(progress, 0.1, 0.7))
        bases, products = maker.bases(search.counts), None
        design = design.with_bases(bases)

    # The paper's ridge prior is on its own uncentred model, which differs from the centred one if the bases do.
    distinct = {basis for basis, varying in zip(bases, maker.varying, strict=True) if varying}
    centred = not specification.uses_ridge or len(distinct) == 1
    if not centred:
        design, products = uncentred(design), None

    reached, steps = 0.7 if search else 0.0, []
    while True:
        following = (1 + reached) / 2
        estimate = _solve(design, bases, products, portion(progress, reached, following))
        larger = counts
        if specification.smoothing == "reml":
            steps.append(SearchStep(knots=list(compress(counts, maker.varying)), score=_comparable_score(estimate)))
            search = Search(counts, steps[-1].score, "newton", steps)
            larger = _doubled(estimate, maker, counts)
        if larger == counts:
            return replace(estimate, notices=start.notices + estimate.notices, search=search, centred=centred)
        counts, bases, products, reached = larger, maker.bases(larger), None, following
        design = design.with_bases(bases)


def uncentred(design: Design) -> Design:
    """Return the design with its covariates back at the user's origin."""
    terms = design.study.coding.terms
    return replace(
        design, covariates=[x + term.origin / term.unit for x, term in zip(design.covariates, terms, strict=True)]
    )


def _solve(design: Design, bases: list[CurveBasis], products: Floats | None, progress: Progress) -> Estimate:
    study = design.study
    penalised = study.specification.smoothing == "reml"
    progress(0.0)
    if study.specification.family != "gaussian":
        working = fit_family(design, bases, penalised, progress)
        return Estimate(
            bases,
            working.design,
            working.criterion,
            working.solution,
            working.notices,
            family_deviance=working.deviance,
        )
    products = design.cross_products() if products is None else products
    criterion = Criterion(Penalties.of(bases, products, penalised), study.rows)
    if study.specification.correlation == "independent":
        return Estimate(bases, design, criterion, criterion.minimise(products), [])
    fit = fit_variance(SubjectProducts.of(design, products), criterion, progress)
    message = "The subject variances did not converge. Try `random_intercept`, or rely on the robust intervals."
    notices = [] if fit.converged else [Notice(code="not_converged", message=message)]
    return Estimate(bases, design, criterion, fit.solution, notices, variance_fit=fit)


def _comparable_score(estimate: Estimate) -> float:
    """Return the REML score with the constant that differs from one basis to another."""
    score = estimate.variance_fit.score if estimate.variance_fit else estimate.criterion.score(estimate.solution)
    weights = estimate.criterion.penalties.matrix
    return score - float(np.log(weights[weights > 0]).sum()) / 2


def _doubled(estimate: Estimate, maker: BasisMaker, counts: list[int]) -> list[int]:
    """Double the default knots of each curve that crowds its basis, as far as the times and the limits allow."""
    most, larger = min(MOST_DEFAULT_KNOTS, maker.useful_knots), list(counts)
    for term, (used, basis) in enumerate(zip(estimate.effective_parameters, estimate.bases, strict=True)):
        crowded = maker.requested[term] is None and counts[term] < most and used > _CROWDED * basis.size
        if crowded and _needs_more_than(estimate, term, maker.basis(counts[term] // 2)):
            larger[term] = min(2 * counts[term], most)
    return larger if has_room(maker.study, estimate.design.size + sum(larger) - sum(counts)) else counts


def _needs_more_than(estimate: Estimate, term: int, smaller: CurveBasis) -> bool:
    """Tell whether a fitted curve has detail, well above the noise, that a smaller basis cannot follow.

    With very many rows even the gentlest curve crowds its basis, because the penalty hardly acts. If half the knots
    would do, more cannot help.
    """
    basis, block, solution = estimate.bases[term], estimate.design.blocks[term], estimate.solution
    nodes, weights = basis.quadrature()
    embedded = (basis.values(nodes).T * weights) @ smaller.values(nodes)
    root = np.linalg.cholesky(solution.products[block, block] + np.diag(solution.penalty[block])).T
    curve, reachable = root @ solution.coefficients[block], root @ embedded
    missed = curve - reachable @ np.linalg.lstsq(reachable, curve)[0]
    variance = estimate.criterion.variance or solution.objective / estimate.criterion.freedom
    return bool(missed @ missed > _CLEAR_DETAIL * (basis.size - smaller.size) * variance)
