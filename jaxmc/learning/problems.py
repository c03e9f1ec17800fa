"""Why a fit is not converged, and what to do about it."""

import enum


class Problem(enum.IntFlag):
    """The bits of a fit's `problems`. The first two are errors outside `jit` and `vmap`."""

    BAD_INPUT = 1
    NOT_FINITE = 2
    UNSETTLED = 4
    DIVERGING = 8
    UNMIXED = 16
    REDUCIBLE = 32
    NOISY = 64


FATAL = Problem.BAD_INPUT | Problem.NOT_FINITE

EXPLANATIONS = {
    Problem.BAD_INPUT: (
        "the model or its evidence rules out the data, a parameter is NaN or +inf, or l2 is "
        "negative or not finite; call fit outside jit and vmap to see which"
    ),
    Problem.NOT_FINITE: "a step was NaN or infinite; lower the optimizer's learning rate",
    Problem.UNSETTLED: (
        "the optimizer stopped short of an optimum; raise steps or change its learning rate, and "
        "set l2 if the weights keep growing"
    ),
    Problem.DIVERGING: (
        "the data looks separable, as when some combination of states never occurs, so the best "
        "weights are infinite and these are only where the optimizer stopped; set l2, or learn "
        "fewer parameters"
    ),
    Problem.UNMIXED: (
        "the chains do not mix at the learnt weights, so their gradient is biased; raise sweeps, "
        'choose another kernel, or use method="pseudo-likelihood"'
    ),
    Problem.REDUCIBLE: (
        "the model's zeros may cut its configurations into parts that no change of one variable "
        "joins, and then the weight of one part against another is not learnt; for Markov logic, "
        'use method="likelihood" with kernel="mc-sat"'
    ),
    Problem.NOISY: (
        "the chains add more error to the weights than the data has; raise chains, sweeps or steps"
    ),
}
