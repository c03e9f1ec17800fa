"""What release 0.1.0 did, as plain values, and the comparison that lets later releases add."""

import json
import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
# These stand for what is not promised: a number that depends on random bits, or wording.
ANY_VALUE, ANY_LIST = "<any value>", "<any list>"


def read(name):
    return json.loads((HERE / "record" / f"{name}.json").read_text())


def plain(value):
    """Convert to JSON's types. A named tuple becomes a list, which pins the order of its fields."""
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [plain(each) for each in value]
    value = np.asarray(value).tolist()
    if isinstance(value, list):
        return plain(value)
    return str(value) if isinstance(value, float) and not math.isfinite(value) else value


def differences(then, now, place="the result"):
    """List what `now` has lost or changed. New keys are no difference."""
    if isinstance(then, dict) and isinstance(now, dict):
        missing = [f"{place} has no {key!r}" for key in then if key not in now]
        pairs = [(then[key], now[key], f"{place}[{key!r}]") for key in then if key in now]
        return missing + [each for pair in pairs for each in differences(*pair)]
    if isinstance(then, list) and isinstance(now, list) and len(then) == len(now):
        pairs = enumerate(zip(then, now, strict=True))
        return [each for n, pair in pairs for each in differences(*pair, f"{place}[{n}]")]
    return [] if _agree(then, now) else [f"{place} was {then!r} and is {now!r}"]


def _agree(then, now):
    if then == ANY_VALUE:
        return not isinstance(now, list | dict)
    if then == ANY_LIST:
        return isinstance(now, list)
    if type(then) is float and type(now) in (int, float):
        return math.isclose(then, now, rel_tol=1e-4, abs_tol=1e-5)  # Sums in float32.
    return type(then) is type(now) and then == now
