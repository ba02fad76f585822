"""Record what the installed engine answers: OPENBLAS_NUM_THREADS=1 python -m tests.engine.golden.record

The file holds the answers of release 7579e6e. Cases that it already has are kept, so this only adds new ones.
The four cases of `gibbs` with subject effects are later: their sampler draws differently from the same posterior.
"""

import gzip
import json
from pathlib import Path

from tests.engine.golden.cases import CASES, figures

PATH = Path(__file__).with_name("results.json.gz")


def recorded():
    return json.loads(gzip.decompress(PATH.read_bytes())) if PATH.exists() else {}


if __name__ == "__main__":
    results = recorded()
    results |= {name: figures(name) for name in CASES if name not in results}
    PATH.write_bytes(gzip.compress(json.dumps(results).encode(), mtime=0))
