"""Plumbing that every layer shares: pytrees, argument checks, errors and progress."""
