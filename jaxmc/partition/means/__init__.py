"""RelMeanEst: the mean of a function of a Markov chain, to a relative error."""
