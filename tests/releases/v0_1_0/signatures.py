"""Signatures and classes as plain values, and the changes to them that would break a caller."""

import inspect
from importlib import import_module

_BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
_BY_NAME = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")
_REQUIRED = "<required>"


def find(name):
    module, _, last = name.rpartition(".")
    return getattr(import_module(module), last)


def parameters_of(function):
    """List each parameter's name, kind and default."""
    parameters = inspect.signature(function).parameters.values()
    return [
        [each.name, each.kind.name, _default(each)] for each in parameters if each.name != "self"
    ]


def _default(parameter):
    default, probe = parameter.default, object()
    if parameter.kind.name.startswith("VAR_"):
        return "<empty>"
    if default is parameter.empty:
        return _REQUIRED
    return "<identity>" if callable(default) and default(probe) is probe else repr(default)


def broken_calls(then, now):
    """List the ways in which a call that fitted the parameters `then` would change or fail."""
    faults, matched = [], []
    for place, (name, kind, default) in enumerate(then):
        if kind in _BY_POSITION:
            found = [each for each in now[place : place + 1] if each[1] in _BY_POSITION]
        else:
            found = [each for each in now if kind in _BY_NAME or each[1] == kind]
        if kind in _BY_NAME:
            found = [each for each in found if each[0] == name and each[1] in _BY_NAME]
        if not found:
            faults.append(f"{name} was removed, renamed or moved")
        elif default not in (_REQUIRED, found[0][2]):
            faults.append(f"the default of {name} was {default} and is {found[0][2]}")
        matched += found
    added = [each for each in now if each not in matched]
    return faults + [
        f"{name} is new and required" for name, _, value in added if value == _REQUIRED
    ]


def members_of(kind):
    """Name the attributes of a class, and the fields that it declares."""
    return {*dir(kind), *(name for base in kind.__mro__ for name in inspect.get_annotations(base))}
