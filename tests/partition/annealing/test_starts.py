from unittest import mock

import numpy as np

import jaxmc
from jaxmc.partition.annealing.starts import BurntInStarts
from jaxmc.partition.mixing import Decay, Mixing
from tests.partition.test_mixing import sweep_matrix


def test_the_burn_ins_of_all_batches_stay_within_their_share_of_delta():
    # For two spins this decay is exact, so nothing but the accounting is slack.
    matrix, law = sweep_matrix(jaxmc.ising_graph([(0, 1)]), 1.5, [0, 1])
    pull = np.tanh(1.5)
    mixing, paths = Mixing(pull, (Decay(pull**2, -np.log(2 * pull)),)), mock.Mock(chains=128)
    starts = BurntInStarts(paths, mixing, 1.5, delta=0.01)
    for _ in range(50):
        starts.draw(paths)
    after = (np.linalg.matrix_power(matrix, call.args[2]) for call in paths.stay.call_args_list)
    total = paths.chains * sum(np.abs(each - law).sum(axis=1).max() / 2 for each in after)
    assert 0.005 < total <= 0.01
