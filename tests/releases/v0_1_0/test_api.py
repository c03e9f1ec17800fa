"""Every public name of 0.1.0 keeps its signature, its members and its meaning."""

from importlib import import_module

import pytest

from tests.releases.v0_1_0 import expressions
from tests.releases.v0_1_0.record import differences, read
from tests.releases.v0_1_0.signatures import broken_calls, find, members_of, parameters_of

API, VALUES = read("api"), read("values")


@pytest.mark.parametrize("name", API)
def test_a_name_keeps_its_signature_and_members(name):
    then, found = API[name], find(name)
    module, _, last = name.rpartition(".")
    assert last in import_module(module).__all__
    if "parameters" in then:
        assert broken_calls(then["parameters"], parameters_of(found)) == []
    for method, parameters in then.get("methods", {}).items():
        assert broken_calls(parameters, parameters_of(getattr(found, method))) == [], method
    for attribute in then.get("attributes", []):
        assert attribute in members_of(found)
    for base in then.get("bases", []):
        assert issubclass(found, find(base))
    if "fields" in then:  # Programs may unpack it, so it cannot grow either.
        assert list(found._fields) == then["fields"]
    if "bits" in then:
        assert {bit: int(getattr(found, bit)) for bit in then["bits"]} == then["bits"]
    if "abstract" in then:  # A new abstract method would break every subclass.
        assert found.__abstractmethods__ <= set(then["abstract"])


@pytest.mark.parametrize(
    "expression",
    [
        pytest.param(line, marks=[] if line in expressions.QUICK.splitlines() else pytest.mark.slow)
        for line in VALUES
    ],
)
def test_an_expression_keeps_its_value(expression, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert differences(VALUES[expression], expressions.value_of(expression)) == []
