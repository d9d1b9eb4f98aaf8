"""An instrument that the user supplies, such as the arm of a test of a checkout discount."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa

from hor_spark.designs.instrumented.readers import (
    FIRST_LABEL,
    InstrumentColumn,
    few_values,
    rescaled,
)
from hor_spark.designs.instrumented.timeline import Marks
from hor_spark.designs.instrumented.with_instrument import WithInstrument
from hor_spark.errors import InputError
from hor_spark.estimation.estimator import Problem
from hor_spark.estimation.rows import PackedRows
from hor_spark.options import FitOptions


class UserInstrument(WithInstrument):
    """The instrument is the column that the option `instrument` names: numbers, or two labels."""

    name = "instrument"
    required = (name,)
    may_fall = True
    measures_doses = False

    def column_reader(self, options: FitOptions, schema: pa.Schema) -> InstrumentColumn:
        assert options.instrument
        return InstrumentColumn(options.instrument, options.within)

    def with_instrument(self, problem: Problem, marks: Marks | None) -> PackedRows:
        rows = problem.rows
        blocks, name = rows.all.blocks, repr(problem.options.instrument)
        values = np.unique(np.concatenate(blocks.gather(few_values)))
        if np.isinf(values).any():
            raise InputError(f"instrument {name} holds an infinite value.")
        if len(values) < 2:
            raise InputError(f"instrument {name} never varies, so it can move no discount.")
        if len(values) > 2 and values.min() >= FIRST_LABEL:
            raise InputError(
                f"instrument {name} holds more than two labels. Keep two of them, or give each a "
                "number, such as its share of discounts."
            )
        blocks.rewrite(partial(rescaled, values[0], values[-1]))
        return rows

    def assumption(self, options: Mapping[str, Any]) -> str:
        within = " and ".join(options["within"])
        among = (
            f" once {within} {'are' if len(options['within']) > 1 else 'is'} allowed for"
            if within
            else ""
        )
        return (
            f"This assumes that {options[self.name]} is as good as random{among}, and changes "
            "purchases only through the discount. The logs cannot show that."
        )


DESIGN = UserInstrument()
