"""Markov logic in Alchemy's syntax: `.mln` programs and `.db` evidence."""

from jaxmc.formats.mln.database import LogicEvidence
from jaxmc.formats.mln.reader import load_training, markov_logic, read_mln
from jaxmc.formats.mln.writer import write_mln

__all__ = ["LogicEvidence", "load_training", "markov_logic", "read_mln", "write_mln"]
