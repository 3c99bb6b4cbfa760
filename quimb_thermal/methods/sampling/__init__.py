"""Minimally entangled typical thermal states: the Markov chain, its statistics, parallel runs."""
