"""Bounds on a model's size, set above real use so that one request cannot exhaust a machine."""

MAX_COVARIATES = 50
MAX_LEVELS = 50
MAX_KNOTS = 100
MAX_SEARCHED_KNOTS = 30
MAX_PARAMETERS = 1_000
MAX_SEARCHED_PARAMETERS = 3_000  # the functions of every candidate basis of every term
MAX_DRAWS = 100_000
MAX_CHAINS = 16
MAX_STORED_VALUES = 10_000_000  # chains × (draws + burn-in) × parameters
MAX_SUBJECT_VALUES = 40_000_000  # subjects × subject effects × parameters
MAX_POINTS = 10_000
MAX_ANSWER_VALUES = 2_500_000  # times × terms, and × draws for an export
MAX_FOLDS = 20
MAX_MAGNITUDE = 1e100  # squares and products of larger values overflow
