"""Checks of a fit. Each corrects the answer, withholds the action, notes a fact, or refuses.

`catalog.py` lists them all, and `facts.py` has what a check sees and what it returns.
"""
