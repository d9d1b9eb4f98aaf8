"""Estimates from an instrument: a variable that affects purchases only through the discount.

The designs `witness` and `instrument` differ only in where the instrument comes from, and
`with_instrument.py` runs the steps for both. In order: `readers.py` reads the columns,
`timeline.py` and `changes.py` find each visit's readings, `entries.py` aggregates the rows, and
`absorbing.py` removes fixed effects. `witness_checks.py` and `evidence.py` add to the report.
"""
