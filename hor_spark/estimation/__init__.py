"""From rows' sums to estimates: the two kinds of equation, their solver, and money."""
