"""How often `evaluate` raises drift, with and without a change."""

from functools import partial
from typing import Any

import pyarrow as pa
from numpy.random import Generator

from scripts.studies.error_rates import fit, halves
from scripts.studies.harness import Case, Rate, main


def raises(fitted: float, now: float, rng: Generator, **options: Any) -> bool:
    """One half has the log odds ratio 0.2 throughout. The other goes from `fitted` to `now`."""
    model, new = fit(halves(rng, "continuous", fitted), **options), halves(rng, "continuous", now)
    return bool(model.evaluate(pa.table(new))["drift"])


CASES: list[Case] = [
    Rate("drift, no change: a clear split", partial(raises, 0.8, 0.8), high=0.05),
    Rate("drift, no change: a borderline split", partial(raises, 0.55, 0.55), high=0.05),
    Rate("drift, no change: no segments", partial(raises, 0.2, 0.2), high=0.05),
    Rate("drift, no change: `holdout`", partial(raises, 0.8, 0.8, holdout=0.5), high=0.05),
    Rate("drift: a segment goes from 0.8 to 0.2", partial(raises, 0.8, 0.2), 0.9),
]

if __name__ == "__main__":
    main(CASES, __doc__)
