"""Markov logic in Alchemy's syntax: `.mln` programs and `.db` evidence."""

from jaxmc.formats.mln.database import LogicEvidence
from jaxmc.formats.mln.reader import markov_logic, read_mln

__all__ = ["LogicEvidence", "markov_logic", "read_mln"]
