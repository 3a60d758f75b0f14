"""Linear algebra for Markov chains, without subtraction or a limit of range. Knows no queue."""
