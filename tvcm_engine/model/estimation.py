"""From a study to its estimate: the starting bases, the choice of smoothing, and the solve."""

from dataclasses import replace

from tvcm_engine.data.study import Study
from tvcm_engine.model.design import Design
from tvcm_engine.model.estimate import Estimate, solve_design
from tvcm_engine.model.families import fit_family
from tvcm_engine.model.identification import DEFAULT_KNOTS, starting_model
from tvcm_engine.model.knot_search import search_knots
from tvcm_engine.model.refinement import refined
from tvcm_engine.numerics import Floats, Progress, portion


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

    estimate = solve_design(design, bases, products, portion(progress, 0.7 if search else 0.0, 0.8))
    if specification.smoothing == "reml":
        estimate = refined(estimate, maker, counts, portion(progress, 0.8, 1.0))
    # A basis that was replaced is no longer the reduced one.
    notices = estimate.notices if estimate.adapted else start.notices + estimate.notices
    return replace(estimate, notices=notices, search=search or estimate.search, centred=centred)


def uncentred(design: Design) -> Design:
    """Return the design with its covariates back at the user's origin."""
    terms = design.study.coding.terms
    return replace(
        design, covariates=[x + term.origin / term.unit for x, term in zip(design.covariates, terms, strict=True)]
    )
