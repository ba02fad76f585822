"""The model specification, defined once: the HTTP schema reuses these models."""

from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Discriminator, Field, StrictBool, Tag, model_validator
from pydantic_core import PydanticCustomError

from tvcm_engine.schema import limits
from tvcm_engine.schema.conflicts import conflicts

ColumnName = Annotated[str, Field(min_length=1, max_length=500)]
Number = Annotated[float, Field(strict=True, allow_inf_nan=False)]
Label = Annotated[str, Field(max_length=500)] | StrictBool | Number
KnotCount = Annotated[int, Field(strict=True, ge=0, le=limits.MAX_KNOTS)]
DrawCount = Annotated[int, Field(strict=True, ge=100, le=limits.MAX_DRAWS)]
Transform = Literal["log", "log10"]
Prior = Literal["unit_information", "ridge"]
MethodName = Literal["wls", "bootstrap", "gibbs", "variational"]
FamilyName = Literal["gaussian", "binomial", "poisson", "negative_binomial", "ordinal"]
Bounded = Annotated[Number, Field(ge=-limits.MAX_MAGNITUDE, le=limits.MAX_MAGNITUDE)]


def plain(value: Any) -> Any:
    """Turn NumPy's scalars and arrays, and series, into Python's own values, which strict fields take."""
    if isinstance(value, dict):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, list):
        return value if set(map(type, value)) <= {float, int, str} else [plain(item) for item in value]
    convert = getattr(value, "tolist", None) or getattr(value, "to_list", None)
    return convert() if convert else value


class Request(BaseModel):
    """Anything that a user writes: unknown fields are refused, and errors do not repeat the input."""

    model_config = ConfigDict(extra="forbid", frozen=True, hide_input_in_errors=True)

    @model_validator(mode="before")
    @classmethod
    def _from_numpy(cls, given: Any) -> Any:
        # A table is too large to walk, and has a reader of its own.
        return {n: v if n == "data" else plain(v) for n, v in given.items()} if isinstance(given, dict) else given


def conflict(message: str, code: str = "conflicting_options") -> PydanticCustomError:
    """Make the validation error for options that cannot go together."""
    return PydanticCustomError(code, "{message}", {"message": message})


class Response(Request):
    """The outcome."""

    column: ColumnName
    transform: Transform | None = None
    center: StrictBool = Field(False, description="Subtract the mean over the rows used.")
    event: Label | None = Field(None, description="For `binomial`: the label that counts as the event.")
    order: list[Label] | None = Field(
        None,
        min_length=2,
        max_length=limits.MAX_LEVELS,
        description="For `ordinal`: the categories, lowest first. Numbers are in their own order by default.",
    )
    lower_limit: Bounded | ColumnName | None = Field(
        None,
        description="The limit of detection, or its column, before any transform. Values at or below it are censored.",
    )
    upper_limit: Bounded | ColumnName | None = Field(None, description="Likewise, for values at or above it.")

    @property
    def has_limits(self) -> bool:
        """Whether values may be censored."""
        return (self.lower_limit, self.upper_limit) != (None, None)

    @property
    def limit_columns(self) -> list[str]:
        """The columns that hold limits. An empty cell there means that its row has none."""
        return [limit for limit in (self.lower_limit, self.upper_limit) if isinstance(limit, str)]


class Covariate(Request):
    """A column whose effect is estimated."""

    column: ColumnName
    transform: Transform | None = None
    center: StrictBool = Field(False, description="Subtract the mean over the rows used; only the intercept changes.")
    varying: StrictBool = Field(True, description="False gives one constant effect.")
    knots: KnotCount | None = Field(None, description="This coefficient's own number of knots.")
    categorical: StrictBool | None = Field(None, description="By default, text is categorical and numbers are not.")
    reference: Label | None = Field(None, description="By default, the first level in code-point or numeric order.")
    zero_until: Bounded | None = Field(
        None, description="The effect is exactly zero up to this time, as an arm's is until randomisation."
    )
    at: Literal["first"] | None = Field(
        None,
        description="Use each subject's first value for all its rows. For the response's column this adjusts for "
        "baseline, and leaves out the row that gave it.",
    )

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        if self.zero_until is not None and not self.varying:
            raise conflict("An effect that starts from zero is not constant: remove `zero_until` or `varying`.")
        if self.knots is not None and not self.varying:
            raise conflict("A constant effect has no knots: remove `knots` or set `varying` to true.")
        if (self.categorical or self.reference is not None) and (self.transform or self.center):
            raise conflict("A categorical covariate cannot be transformed or centred: remove `transform` and `center`.")
        if self.categorical is False and self.reference is not None:
            raise conflict("Only a categorical covariate has a `reference`: remove it or set `categorical` to true.")
        return self


class Basis(Request):
    """The functions of time that each coefficient is built from."""

    kind: Literal["radial", "truncated_power", "bspline", "fourier"] = Field(
        "radial", description="`fourier` needs a `period`, and has a constant and `knots` harmonics."
    )
    kernel: Literal["gaussian", "epanechnikov"] = Field("gaussian", description="For `radial`.")
    degree: Annotated[int, Field(strict=True, ge=0, le=5)] = 2
    knots: KnotCount | None = Field(None, description="By default 10, adapted to the data. A given count is kept.")
    placement: Literal["equal", "quantile"] = "equal"
    bandwidth: Annotated[Number, Field(gt=0)] | None = Field(None, description="For `radial`, in units of time.")
    max_knots: Annotated[int, Field(strict=True, ge=0, le=limits.MAX_SEARCHED_KNOTS)] = Field(
        10, description="The largest count that `pcv` and `subject_cv` try."
    )

    @model_validator(mode="after")
    def _check_options(self) -> Self:
        if self.kind != "radial" and (self.bandwidth is not None or self.kernel != "gaussian"):
            raise conflict("`kernel` and `bandwidth` belong to the radial basis: remove them or set `kind` to radial.")
        if self.kind == "fourier" and self.placement != "equal":
            raise conflict("Harmonics have no `placement`: remove it, or set `kind` to bspline.")
        return self


class WeightColumn(Request):
    """Weights from a column. Only their ratios matter; rows of weight zero are left out."""

    column: ColumnName


class _Method(Request):
    @property
    def kept_draws(self) -> int:
        """The draws or replicates that a fit stores."""
        return int(getattr(self, "chains", 1) * getattr(self, "draws", 0))

    @property
    def iterations(self) -> int:
        """The draws that are made, burn-in included."""
        return int(self.kept_draws + getattr(self, "chains", 1) * getattr(self, "burn_in", 0))

    @property
    def uses_ridge(self) -> bool:
        """Whether the prior is the paper's."""
        return getattr(self, "prior", None) == "ridge"


class Wls(_Method):
    """Weighted least squares."""

    name: Literal["wls"] = "wls"


class Bootstrap(_Method):
    """Resampling of whole subjects."""

    name: Literal["bootstrap"] = "bootstrap"
    draws: DrawCount = Field(2000, description="The number of replicates.")


class Gibbs(_Method):
    """Posterior sampling."""

    name: Literal["gibbs"] = "gibbs"
    draws: DrawCount = Field(2000, description="Draws kept in each chain.")
    burn_in: Annotated[int, Field(strict=True, ge=0, le=limits.MAX_DRAWS)] = 500
    chains: Annotated[int, Field(strict=True, ge=1, le=limits.MAX_CHAINS)] = 4
    prior: Prior = Field(
        "unit_information", description="Used without a penalty; under `reml` the penalty is the prior."
    )


class Variational(_Method):
    """Mean-field approximation of the posterior."""

    name: Literal["variational"] = "variational"
    draws: DrawCount = 2000
    tolerance: Annotated[Number, Field(ge=1e-10, le=1)] = Field(1e-6, description="Stop when the ELBO rises by less.")
    prior: Prior = Field(
        "unit_information", description="Used without a penalty; under `reml` the penalty is the prior."
    )


Method = Wls | Bootstrap | Gibbs | Variational
_METHODS: dict[str, type[Method]] = {"wls": Wls, "bootstrap": Bootstrap, "gibbs": Gibbs, "variational": Variational}


def _form(value: Any) -> str:
    return "text" if isinstance(value, str) else "object"


def _method_form(value: Any) -> str | None:
    if isinstance(value, str):
        return "text"
    name = value.get("name", "wls") if isinstance(value, dict) else getattr(value, "name", None)
    return name if isinstance(name, str) and name in _METHODS else None


# Choosing the form first gives one error for a mistake, not one for each member of the union.
_ResponseField = Annotated[
    Annotated[ColumnName, Tag("text")] | Annotated[Response, Tag("object")], Discriminator(_form)
]
_SubjectField = Annotated[
    Annotated[ColumnName, Tag("text")] | Annotated[list[ColumnName], Field(min_length=1, max_length=10), Tag("object")],
    Discriminator(lambda value: "object" if isinstance(value, list | tuple) else "text"),
]
_Pair = Annotated[list[ColumnName], Field(min_length=2, max_length=2)]
_CovariateField = Annotated[
    Annotated[ColumnName, Tag("text")] | Annotated[Covariate, Tag("object")], Discriminator(_form)
]
_WeightsField = Annotated[
    Annotated[ColumnName, Tag("text")] | Annotated[WeightColumn, Tag("object")], Discriminator(_form)
]
_MethodField = Annotated[
    Annotated[MethodName, Tag("text")]
    | Annotated[Wls, Tag("wls")]
    | Annotated[Bootstrap, Tag("bootstrap")]
    | Annotated[Gibbs, Tag("gibbs")]
    | Annotated[Variational, Tag("variational")],
    Discriminator(
        _method_form,
        custom_error_type="unknown_method",
        custom_error_message="The method's `name` must be wls, bootstrap, gibbs or variational.",
    ),
]


def _unlisted(schema: dict[str, Any]) -> None:
    """Generated clients send every default that a schema lists, which would ask for the fixed-kernel model."""
    schema.pop("default", None)


class Specification(Request):
    """A time-varying coefficient model, and how to estimate it."""

    subject: _SubjectField = Field(description="The column of ids, or several columns whose combination is the id.")
    time: ColumnName = Field(description="The column of times.")
    response: _ResponseField = Field(description="The outcome's column, or an object with its options.")
    covariates: list[_CovariateField] = Field(
        [], max_length=limits.MAX_COVARIATES, description="The columns whose effects are estimated."
    )
    interactions: list[_Pair] | None = Field(
        None, max_length=limits.MAX_COVARIATES, description="Pairs of covariates, whose products get effects too."
    )
    cluster: ColumnName | None = Field(
        None, description="The column of sites, or of other groups whose subjects are not independent."
    )
    period: Annotated[Bounded, Field(gt=0)] | None = Field(
        None, description="Time is cyclic, and every curve repeats after this long."
    )
    basis: Basis = Field(Basis(), json_schema_extra=_unlisted)
    smoothing: Literal["reml", "pcv", "subject_cv", "none"] = Field(
        "reml", description="By default `reml`.", json_schema_extra=_unlisted
    )
    penalty: Literal["adaptive", "curvature"] | None = Field(
        None,
        description="For `reml`. By default `adaptive`; but a request that sets `basis`, `smoothing`, `weights`, "
        "`correlation` or `knots`, and neither this nor `covariance`, gets the fixed-kernel model: `curvature`.",
    )
    covariance: Literal["learned", "simple"] | None = Field(
        None,
        description="`simple` leaves it to `correlation`. By default `learned`; but `simple` in the fixed-kernel "
        "model, and where a covariate changes within subjects.",
    )
    weights: _WeightsField | None = Field(
        None,
        description="`observation`, `subject` or a column. By default `observation`; but `subject` in the "
        "fixed-kernel model without subject effects.",
    )
    intervals: Literal["robust", "classical"] = "robust"
    family: FamilyName = "gaussian"
    exposure: ColumnName | None = Field(None, description="For counts: the column of time at risk.")
    trials: ColumnName | None = Field(
        None, description="For `binomial`: the column of trials, among which the response counts successes."
    )
    correlation: Literal["independent", "random_intercept", "subject_curve"] = Field(
        "independent", description="By default `independent`.", json_schema_extra=_unlisted
    )
    missing: Literal["drop", "error"] = Field("drop", description="What to do with rows that lack a used value.")
    method: _MethodField = "wls"
    seed: Annotated[int, Field(strict=True, ge=0, le=2**53 - 1)] | None = None

    @property
    def response_options(self) -> Response:
        """The response in its object form."""
        return Response(column=self.response) if isinstance(self.response, str) else self.response

    @property
    def covariate_options(self) -> list[Covariate]:
        """The covariates in their object form."""
        return [Covariate(column=item) if isinstance(item, str) else item for item in self.covariates]

    @property
    def subject_columns(self) -> list[str]:
        """The columns whose combination is a subject's id."""
        return [self.subject] if isinstance(self.subject, str) else list(dict.fromkeys(self.subject))

    @property
    def covariate_names(self) -> list[str]:
        """What terms and queries call each covariate: its column, or `first(column)` if that has another role."""
        options = self.covariate_options
        if not any(one.at for one in options):
            return [one.column for one in options]
        taken = {self.time, self.response_options.column, self.weight_column, self.exposure, self.trials}
        taken |= {*self.response_options.limit_columns, *(one.column for one in options if not one.at)}
        return [f"first({one.column})" if one.at and one.column in taken else one.column for one in options]

    @property
    def interacting(self) -> list[tuple[int, int]]:
        """Each interaction, as positions among the covariates."""
        if not self.interactions:
            return []
        places = {one.column: position for position, one in enumerate(self.covariate_options)}
        places |= {name: position for position, name in enumerate(self.covariate_names)}
        return [(places[first], places[second]) for first, second in self.interactions]

    @property
    def effect_options(self) -> list[Covariate]:
        """The options of each covariate, then of each interaction, which is zero while either factor's effect is."""
        options = self.covariate_options
        for pair in ([options[position] for position in pair] for pair in self.interacting):
            start = max((one.zero_until for one in pair if one.zero_until is not None), default=None)
            options.append(Covariate(column=pair[0].column, varying=any(one.varying for one in pair), zero_until=start))
        return options

    @property
    def method_options(self) -> Method:
        """The method in its object form."""
        return _METHODS[self.method]() if isinstance(self.method, str) else self.method

    @property
    def family_name(self) -> str:
        """The likelihood, which `trials` and limits refine."""
        return "trials" if self.trials else "censored" if self.response_options.has_limits else self.family

    @property
    def smoother_name(self) -> str:
        """The smoother, once defaults are filled in."""
        return "adaptive" if self.penalty == "adaptive" else self.smoothing

    @property
    def covariance_name(self) -> str:
        """The covariance, once defaults are filled in."""
        return "learned" if self.covariance == "learned" else self.correlation

    @property
    def is_fixed_kernel(self) -> bool:
        """Whether this is a model of the first release, whose numbers never change."""
        return self.penalty != "adaptive" and self.covariance != "learned"

    @property
    def weight_column(self) -> str | None:
        """The column that holds the weights, if one does."""
        if isinstance(self.weights, WeightColumn):
            return self.weights.column
        return None if self.weights in ("subject", "observation") else self.weights

    @property
    def columns(self) -> list[str]:
        """Every column that the model reads, once each."""
        names = [*self.subject_columns, self.time, self.response_options.column]
        names += [covariate.column for covariate in self.covariate_options]
        names += [name for name in (self.weight_column, self.exposure, self.trials, self.cluster) if name]
        return list(dict.fromkeys(names + self.response_options.limit_columns))

    @model_validator(mode="after")
    def _choose_model(self) -> Self:
        """Name the adaptive penalty where it is the default, so that a copy with every field set means the same."""
        chosen = self.model_fields_set & {"basis", "smoothing", "correlation"} or self.weights is not None
        chosen = chosen or any(covariate.knots is not None for covariate in self.covariate_options)
        if self.penalty is None and self.smoothing == "reml" and (self.covariance or not chosen):
            vars(self)["penalty"] = "adaptive"
        if self.penalty == "adaptive" and self.smoothing != "reml":
            raise conflict(
                f"Smoothing `{self.smoothing}` has no penalty: remove `penalty` or `smoothing`.",
                "unsupported_combination",
            )
        if self.covariance == "learned" and not self.can_learn:
            raise conflict(
                "The learned covariance takes the place of `correlation`, and needs `observation` weights: remove "
                "those fields, or set `covariance` to simple.",
                "unsupported_combination",
            )
        return self

    @property
    def can_learn(self) -> bool:
        """Whether the other options go with the learned covariance."""
        return self.correlation == "independent" and self.weights in (None, "observation")

    @model_validator(mode="after")
    def _check_combination(self) -> Self:
        for code, message in conflicts(self):
            raise conflict(message, code)
        return self
