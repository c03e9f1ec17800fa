"""Decimal weights to logs and back, also where the weight itself does not fit a float64."""

import decimal
import math
import re

import numpy as np

_NUMBER = re.compile(r"([+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+))(?:[eE]([+-]?[0-9]{1,50}))?")
_FOREIGN = re.compile(r"[^0-9eE.+-]")
# Inside this range of logs, a weight is a normal float64 with all of its digits.
_PLAIN_LOG = 700.0
# A log weight has up to 39 digits before the point, and 17 more are needed after it.
_EXACT = decimal.Context(prec=60)
_LN_10 = _EXACT.ln(10)


def parse_logs(words: list[str]) -> np.ndarray:
    """The log of each word's number: -inf for zero, and NaN for all but a non-negative decimal."""
    with np.errstate(all="ignore"):
        logs = np.log(_plain_floats(words))
    unsure = np.flatnonzero(~(np.abs(logs) < _PLAIN_LOG))
    spellings = [words[position] for position in unsure.tolist()]
    exact = {word: _exact_log(word) for word in set(spellings)}
    logs[unsure] = [exact[word] for word in spellings]
    return logs


def format_logs(logs: np.ndarray) -> np.ndarray:
    """The exponential of each log, as an array of Python strings."""
    distinct, index = np.unique(logs, return_inverse=True)
    return np.array([_weight(log) for log in distinct.tolist()], object)[index].reshape(logs.shape)


def _plain_floats(words: list[str]) -> np.ndarray:
    # `float` also takes "1_0" and the digits of other scripts.
    if not _FOREIGN.search("".join(words)):
        try:
            return np.array(words, np.float64)
        except ValueError:
            pass
    return np.array([float(word) if _NUMBER.fullmatch(word) else math.nan for word in words])


def _exact_log(word: str) -> float:
    match = _NUMBER.fullmatch(word)
    if not match or (mantissa := decimal.Decimal(match[1])) < 0:
        return math.nan
    if not mantissa:
        return -math.inf
    _, digits, _ = mantissa.as_tuple()
    leading = float(decimal.Decimal((0, digits, 1 - len(digits))))
    exponent = int(match[2] or 0) + mantissa.adjusted()
    return float(_EXACT.fma(exponent, _LN_10, decimal.Decimal.from_float(math.log(leading))))


def _weight(log: float) -> str:
    if log == -math.inf or abs(log) < _PLAIN_LOG:
        return repr(math.exp(log))
    log10 = _EXACT.divide(decimal.Decimal.from_float(log), _LN_10)
    exponent = math.floor(log10)
    return f"{10 ** float(_EXACT.subtract(log10, exponent))!r}e{exponent:+d}"
