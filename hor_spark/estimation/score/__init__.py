"""The second kind of equation: Σ (z − c)·r(θ) = 0, for rates, doses, instruments and money."""
