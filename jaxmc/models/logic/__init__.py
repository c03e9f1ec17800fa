"""Markov logic: weighted first-order formulas, and the ground networks that they stand for."""
