"""Split search and level-wise growth, from count tables alone."""
