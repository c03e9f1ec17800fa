import gzip

import pytest

import jaxmc
from jaxmc import FormatError, load, save
from jaxmc.exact import eliminate

MODELS = {
    "a.uai.gz": lambda: jaxmc.ising(3, field=0.2),
    "a.BIF.GZ": lambda: jaxmc.bayesian_network({"Rain": [0.8, 0.2]}),
    "a.mln.Gz": lambda: jaxmc.markov_logic("thing = {A, B}\nP(thing)\n1.5 P(x)"),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_format_is_named_before_a_final_gz(tmp_path, write, name):
    model, path = MODELS[name](), tmp_path / name
    save(model, path)
    for each in path, write(gzip.decompress(path.read_bytes()), name[:-3]):
        assert eliminate(load(each)).marginals == pytest.approx(eliminate(model).marginals)


def test_a_model_under_another_name_is_not_read_as_edges(write):
    with pytest.raises(FormatError, match=r"line 1 begins a BIF model.*ends in \.bif"):
        load(write("network unknown {\n}\n", "alarm.txt"))
    with pytest.raises(FormatError, match=r"line 2 begins a UAI model.*ends in \.uai"):
        load(write("\nMARKOV\n3\n2 2 2\n0\n", "grid"))


def test_a_mistyped_name_chooses_no_format(tmp_path):
    with pytest.raises(FormatError, match=r"ends in \.uai.*edge list in \.txt"):
        save(jaxmc.ising(3), tmp_path / "model.uia")
    with pytest.raises(ValueError, match="index_base applies only to edge lists"):
        save(jaxmc.ising(3), tmp_path / "model.uai", index_base=1)
