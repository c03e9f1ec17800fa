"""Deterministic approximations: mean field and belief propagation."""
