"""The request that the docs page offers. Its data are made up: a viral load that falls faster in arm B."""

import math
from typing import Any


def example_request() -> dict[str, Any]:
    """Twenty-four subjects at five visits, the middle three a little early or late."""
    visits = [
        (subject, week + (0 < week < 12) * ((subject * week) % 7 - 3) / 2)
        for subject in range(1, 25)
        for week in (0, 2, 5, 9, 12)
    ]

    def response(subject: int, week: float) -> float:
        fall = (1 + subject % 2) * (1 - math.exp(-week / 4))
        return round(5 - fall + 0.3 * math.sin(2.3 * subject) + 0.2 * math.sin(subject**2 + 7 * week), 2)

    return {
        "subject": "id",
        "time": "week",
        "response": "log_rna",
        "covariates": ["arm"],
        "data": {
            "id": [subject for subject, _ in visits],
            "week": [week for _, week in visits],
            "arm": ["AB"[subject % 2] for subject, _ in visits],
            "log_rna": [response(subject, week) for subject, week in visits],
        },
    }
