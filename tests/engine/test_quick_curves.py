"""The short cuts that make a query quick give what the long way gives."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import tvcm_engine
from tvcm_engine.results.linear import t_quantile
from tvcm_engine.simulation import scenario_2

DATA = scenario_2(40, seed=1).data
DATA |= {"huge": DATA["y"] * 1e90, "tiny": DATA["x2"] * 1e-90}
ROLES = {"subject": "id", "time": "time", "response": "y", "covariates": ["x1", "x2"]}
SPLINES = {
    "default": {},
    "extreme units": {"response": "huge", "covariates": ["x1", "tiny"]},
    "cyclic": {"period": 7.0},
    "pinned": {"covariates": [{"column": "x1", "zero_until": 4.0}, {"column": "x2", "zero_until": -0.3}]},
    "constant": {"covariates": [{"column": "x1", "varying": False}, "x2"]},
    "own knots": {"basis": {"kind": "bspline"}, "covariates": ["x1", {"column": "x2", "knots": 3}]},
    **{
        f"degree {degree}": {"smoothing": "none", "basis": {"kind": "bspline", "degree": degree, "knots": 4}}
        for degree in (0, 1, 3)
    },
}


@pytest.mark.parametrize("options", SPLINES.values(), ids=SPLINES)
def test_piecewise_polynomials_agree_with_the_bases(options):
    fit = tvcm_engine.fit(DATA, **ROLES | options)
    assert fit._state.term_pieces is not None
    times = [*np.linspace(0, 30, 301), *fit._state.term_pieces.polynomials.x * 30]
    # Within the range, `extrapolate` changes nothing but the way.
    quick, long = (fit.coefficients(times=times, extrapolate=one).coefficients for one in (False, True))
    for first, second in zip(quick, long, strict=True):
        assert_allclose(first.se, second.se, rtol=1e-9)
        for name in ("estimate", "lower", "upper"):
            assert (np.abs(np.subtract(getattr(first, name), getattr(second, name))) <= 1e-9 * np.array(first.se)).all()


@pytest.mark.parametrize("level", [0.5, 0.95, 0.9999])
def test_the_table_of_t_keeps_nine_digits(level):
    degrees = np.r_[np.geomspace(1, 1e9, 2000), np.linspace(1, 5, 500)]
    assert_allclose(t_quantile(degrees, level), stats.t.ppf((1 + level) / 2, degrees), rtol=1e-9)
