"""Variational and Monte Carlo methods against exact answers."""
