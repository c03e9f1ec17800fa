"""The CPU time that reading takes, for each format at two sizes a factor of ten apart."""

import argparse
import functools
import itertools
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxmc
from experiments.benchmarks.memory import peak_so_far
from jaxmc.formats.text import write_atomically
from jaxmc.formats.uai import read_evidence

_SMOKERS = "Smokes(person)\n*Friends(person, person)\n"


def numbers(seed: int, count: int) -> str:
    return " ".join(f"{each:.6f}" for each in np.random.default_rng(seed).random(count))


def small_tables(count: int) -> Iterator[str]:
    yield f"MARKOV\n{count + 1}\n{'2 ' * (count + 1)}\n{count}\n"
    yield from (f"2 {each} {each + 1}\n" for each in range(count))
    tables = [f"\n4\n{numbers(seed, 4)}\n" for seed in range(1000)]
    yield from itertools.islice(itertools.cycle(tables), count)


def large_tables(count: int) -> Iterator[str]:
    yield f"MARKOV\n{count + 1}\n{'100 ' * (count + 1)}\n{count}\n"
    yield from (f"2 {each} {each + 1}\n" for each in range(count))
    yield from itertools.repeat(f"\n10000\n{numbers(0, 10_000)}\n", count)


def observations(count: int) -> Iterator[str]:
    yield f"{count}\n"
    yield from (f"{each:8} {each % 2}\n" for each in range(count))


def edges(count: int) -> Iterator[str]:
    yield f"{count + 1} {count}\n"
    yield from (f"{each:8} {each + 1:8} {each % 97 / 97 - 0.5:9.6f}\n" for each in range(count))


def network(count: int) -> Iterator[str]:
    """Each variable has the two before it as parents."""
    states, row = ("none", "low", "medium", "high"), "0.123456, 0.376544, 0.249999, 0.250001"
    rows = "".join(f"  ({a}, {b}) {row};\n" for a, b in itertools.product(states, repeat=2))
    for each in range(count):
        yield f"variable V{each} {{\n  type discrete [ 4 ] {{ {', '.join(states)} }};\n}}\n"
        if each < 2:
            yield f"probability ( V{each} ) {{\n  table {row};\n}}\n"
        else:
            yield f"probability ( V{each} | V{each - 1}, V{each - 2} ) {{\n{rows}}}\n"


def facts(count: int) -> Iterator[str]:
    yield from (
        f"Friends(Person{each // 10:07}, Person{each % 9973:07})\n" for each in range(count)
    )


def constants(count: int) -> Iterator[str]:
    yield f"{_SMOKERS}person = {{Anna"
    yield from (f',\n  "Person {each:07} of the census"' for each in range(count))
    yield "}\n"


def formulas(count: int) -> Iterator[str]:
    yield _SMOKERS
    for each in range(count):
        yield f"{each / count:.6f} Smokes(Person{each:06}) => Smokes(Person{each + 1:06})\n"


@functools.cache
def _lattice() -> jaxmc.Model:
    return jaxmc.ising((4096, 4096))


class Case(NamedTuple):
    """`share` of the size asked for, where a limit on the count allows no more."""

    suffix: str
    text: Callable[[int], Iterator[str]]
    bytes_each: int
    read: Callable[[Path], Any] = jaxmc.load
    share: float = 1.0


CASES = [
    Case(".uai", small_tables, 57),
    Case(".uai", large_tables, 90_000),
    Case(".uai.gz", large_tables, 90_000),
    Case(".evid", observations, 11, lambda path: read_evidence(path, _lattice())),
    Case(".txt", edges, 28),
    Case(".bif", network, 1030),
    Case(".db", facts, 38, lambda path: jaxmc.markov_logic(_SMOKERS, evidence=path)),
    Case(".mln", constants, 34),
    Case(".mln", formulas, 54, share=0.02),
]


def measure(case: Case, megabytes: float, folder: Path) -> tuple[float, float]:
    """The megabytes of text, and the CPU seconds to make a model or evidence of them."""
    path = folder / f"model{case.suffix}"
    text = "".join(case.text(max(2, round(megabytes * case.share * 1e6 / case.bytes_each))))
    write_atomically({path: [text]})
    began = time.process_time()
    case.read(path)
    return len(text) / 1e6, time.process_time() - began


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only check that it runs")
    parser.add_argument("--megabytes", type=float, default=100, help="the larger size")
    options = parser.parse_args()
    larger = 0.5 if options.quick else options.megabytes
    print("| Format | Made of | MB | CPU s | MB | CPU s | Cost per byte, larger over smaller |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        for case in CASES:
            # The first reading pays for whatever is built only once.
            _, small, large = (measure(case, mb, Path(folder)) for mb in (0, larger / 10, larger))
            growth = (large[1] / large[0]) / (small[1] / small[0])
            cells = [f"`{case.suffix}`", case.text.__name__.replace("_", " ")]
            cells += [f"{each:.3g}" for each in (*small, *large)]
            print(f"| {' | '.join(cells)} | {growth:.2f} |", flush=True)
    print(f"peak memory {peak_so_far():.0f} MB")


if __name__ == "__main__":
    main()
