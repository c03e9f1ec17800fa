"""Markov logic in Alchemy's syntax: `.mln` programs and `.db` evidence."""
