"""Uncertainty: the jackknife, the bootstrap and the posterior."""
