"""The runs that the checkpoint tests stop and resume.

python -m tests.sampling.checkpoint.runs PATH N hangs halfway through its N-th write.
"""

import io
import itertools
import sys
import time

import jax
import numpy as np

import jaxmc
from jaxmc.runtime.budget import Pacer

MODEL = jaxmc.ising((6, 6), field=0.1)
PLAIN = {"beta": (0.2, 0.5), "chains": 4, "sweeps": 60, "warmup": 40, "thin": 20}
TEMPERED = PLAIN | {"warmup": 80, "kernel": "tempering", "thin": None}


def sample(options=PLAIN, seed=7, model=MODEL, **changes):
    return jaxmc.sample(jax.random.key(seed), model, **options | changes)


def assert_same_bits(found, expected):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for (path, one), other in zip(
        jax.tree.leaves_with_path(found), jax.tree.leaves(expected), strict=True
    ):
        np.testing.assert_array_equal(one, other, err_msg=str(path), strict=True)


def ten_sweeps_at_a_time(self, remaining):
    return min(remaining, 10)


def hang_in_write(path, fatal):
    save, writes = np.savez, itertools.count(1)

    def save_half(file, **arrays):
        if next(writes) < int(fatal):
            return save(file, **arrays)
        save(whole := io.BytesIO(), **arrays)
        file.write(whole.getvalue()[: whole.tell() // 2])
        file.flush()
        print("writing", flush=True)
        return time.sleep(600)

    np.savez, Pacer.next_steps = save_half, ten_sweeps_at_a_time
    sample(checkpoint=path, checkpoint_every=1e-9)


if __name__ == "__main__":
    hang_in_write(*sys.argv[1:])
