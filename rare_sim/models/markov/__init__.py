"""A user's own Markov chain, written as guarded transitions between integer variables."""
