"""Effects that solve a score equation Σ (z − c)·r(θ) = 0: rates, doses, instruments and money."""
