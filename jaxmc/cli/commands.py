"""The commands. Their docstrings are their help."""

import sys
from typing import Annotated

import jax
import typer

from jaxmc import marginal, partition, sampling
from jaxmc.cli import options
from jaxmc.cli.facts import model_facts
from jaxmc.cli.output import joint_text, marginals_text, print_json
from jaxmc.cli.parsing import given, parse_betas, parse_model, parse_variables
from jaxmc.marginal.marginals import METHODS as MARGINAL_METHODS
from jaxmc.partition.log_partition import METHODS as PARTITION_METHODS
from jaxmc.sampling.kernel_names import KERNELS


def logz(
    model: options.Model,
    beta: options.Beta = "1",
    epsilon: Annotated[float, typer.Option(help="The relative error allowed in Z.")] = 0.05,
    delta: Annotated[float, typer.Option(help="The chance of missing it.")] = 0.05,
    method: Annotated[
        str, typer.Option(help=f"One of auto, {', '.join(PARTITION_METHODS)}.")
    ] = "auto",
    relaxation_bound: Annotated[
        float | None,
        typer.Option(metavar="LAMBDA", help="Assume this bound on the norm of a sweep."),
    ] = None,
    max_updates: Annotated[float | None, typer.Option(help="The most spin updates.")] = None,
    time_limit: options.TimeLimit = None,
    coupling: options.Coupling = None,
    field: options.Field = None,
    states: options.States = None,
    is_open: options.Open = False,
    evidence: options.Evidence = None,
    closed_world: options.ClosedWorld = None,
    split_weights: options.SplitWeights = False,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """The natural log of Z, with an interval and a status."""
    found = partition.log_partition(
        jax.random.key(seed),
        parse_model(model, coupling, field, states, is_open, evidence, closed_world, split_weights),
        parse_betas(beta),
        epsilon=epsilon,
        delta=delta,
        method=method,
        **given(relaxation_bound=relaxation_bound, max_updates=max_updates, time_limit=time_limit),
    )
    if json:
        print_json(found.to_dict())
    else:
        print(found)


def marginals(
    model: options.Model,
    beta: options.OneBeta = 1.0,
    method: Annotated[str, typer.Option(help=f"One of {', '.join(MARGINAL_METHODS)}.")] = "auto",
    symmetry: Annotated[
        str, typer.Option(metavar="auto|none", help="Whether to average over orbits.")
    ] = "auto",
    query: options.Query = None,
    joint: options.Joint = None,
    conditional: Annotated[
        bool, typer.Option("--conditional", help="Average Gibbs conditionals, not indicators.")
    ] = False,
    chains: options.Chains = None,
    sweeps: options.Sweeps = None,
    warmup: options.Warmup = None,
    start: options.Start = "hot",
    time_limit: options.TimeLimit = None,
    coupling: options.Coupling = None,
    field: options.Field = None,
    states: options.States = None,
    is_open: options.Open = False,
    evidence: options.Evidence = None,
    closed_world: options.ClosedWorld = None,
    split_weights: options.SplitWeights = False,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Each variable's distribution, with standard errors."""
    found = marginal.marginals(
        jax.random.key(seed),
        parse_model(model, coupling, field, states, is_open, evidence, closed_world, split_weights),
        beta,
        method=method,
        symmetry=symmetry,
        query=query and [each for words in query for each in parse_variables(words)],
        joint=[parse_variables(words) for words in joint or []],
        conditional=conditional,
        start=start,
        **given(chains=chains, sweeps=sweeps, warmup=warmup, time_limit=time_limit),
    )
    if json:
        print_json(found.to_dict())
    else:
        print(marginals_text(found.to_dict()), *map(joint_text, found.joint), sep="\n\n")


def sweep(
    model: options.Model,
    beta: options.Beta = "1",
    kernel: Annotated[str, typer.Option(help=f"One of {', '.join(KERNELS)}.")] = "gibbs",
    chains: options.Chains = None,
    sweeps: options.Sweeps = None,
    warmup: options.Warmup = None,
    start: options.Start = "hot",
    time_limit: options.TimeLimit = None,
    coupling: options.Coupling = None,
    field: options.Field = None,
    states: options.States = None,
    is_open: options.Open = False,
    evidence: options.Evidence = None,
    closed_world: options.ClosedWorld = None,
    split_weights: options.SplitWeights = False,
    seed: options.Seed = 0,
    json: options.Json = False,
) -> None:
    """Energy, |m| and their fluctuations at each beta."""
    summary = sampling.sample(
        jax.random.key(seed),
        parse_model(model, coupling, field, states, is_open, evidence, closed_world, split_weights),
        parse_betas(beta),
        kernel=kernel,
        start=start,
        **given(chains=chains, sweeps=sweeps, warmup=warmup, time_limit=time_limit),
    ).summary()
    if json:
        print_json({"rows": summary.rows, "sweeps": summary.sweeps, "notes": summary.notes})
        for note in summary.notes:
            print(f"warning: {note}", file=sys.stderr)
    else:
        print(summary)


def info(
    model: options.Model,
    beta: options.OneBeta = 1.0,
    coupling: options.Coupling = None,
    field: options.Field = None,
    states: options.States = None,
    is_open: options.Open = False,
    evidence: options.Evidence = None,
    closed_world: options.ClosedWorld = None,
    split_weights: options.SplitWeights = False,
    json: options.Json = False,
) -> None:
    """What a model is, and which methods can answer for it."""
    facts = model_facts(
        parse_model(model, coupling, field, states, is_open, evidence, closed_world, split_weights),
        beta,
    )
    if json:
        print_json({fact.key: fact.value for fact in facts})
    else:
        width = max(len(fact.key) for fact in facts)
        for key, value, words in facts:
            print(f"{key.replace('_', ' '):{width}}  {value if words is None else words}")
