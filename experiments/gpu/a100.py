"""Compile for an NVIDIA A100 that is not there, and read what a loop of the program launches.

It needs the CUDA build of JAX. Nothing runs, so nothing here is a speed.
"""

import math
import re
from collections.abc import Callable
from typing import NamedTuple

import jax
from jax.experimental import topologies
from jax.stages import Compiled

A100 = """
gpu_device_info {
  threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: 2048
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 166912
  shared_memory_per_core: 167936 core_count: 108 fpus_per_core: 64 clock_rate_ghz: 1.41
  block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
  memory_bandwidth: 2039040000000 l2_cache_size: 41943040 device_memory_size: 85100068864
  registers_per_core_limit: 65536 registers_per_block_limit: 65536
  cuda_compute_capability { major: 8 }
}
platform_name: "CUDA"
device_description_str: "NVIDIA A100-SXM4-80GB"
"""
_COMPUTATION = re.compile(r"^(ENTRY )?%?([\w.\-]+) \([^\n]*\{\n(.*?)^\}", re.M | re.S)
_INSTRUCTION = re.compile(r"^\s*(?:ROOT )?%([\w.\-]+) = (.*?) ([a-z][a-z\-]*)\((.*?)\)(.*)$", re.M)
_ARRAY = re.compile(r"(?:pred|[a-z]+(\d+))\[([\d,]*)\]")
# Any other operation is a kernel or a memory copy.
_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}


def compile_for_a100(function: Callable[..., object], *arguments: object) -> Compiled:
    topology = topologies.get_topology_desc(platform="cuda", target_config=A100, topology="1x1x1")
    sharding = jax.sharding.SingleDeviceSharding(topology.devices[0])
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding),
        jax.eval_shape(lambda *same: same, *arguments),
    )
    return jax.jit(function).lower(*shapes).compile()


class Cost(NamedTuple):
    """What some code asks of the device. A loop of unknown length counts as one turn."""

    launches: int = 0
    """Kernels and copies."""
    copies: tuple[int, ...] = ()
    """The bytes of each."""
    moved: int = 0
    """The bytes of all operands and results, but for an array that is updated in place."""
    waits: int = 0
    """Loops of unknown length and branches, at which the host waits for the device."""

    def plus(self, other: "Cost", times: int = 1) -> "Cost":
        return Cost(*(own + times * added for own, added in zip(self, other, strict=True)))


class Program:
    """The text of an optimised program."""

    def __init__(self, text: str) -> None:
        self._computations = {
            name: _INSTRUCTION.findall(body) for _, name, body in _COMPUTATION.findall(text)
        }

    def loop(self, turns: int) -> Cost | None:
        """Give the cost of one turn of the dearest loop that makes this many, if there is one."""
        bodies = (
            _named("body", rest)
            for instructions in self._computations.values()
            for _, _, operation, _, rest in instructions
            if operation == "while" and _turns(rest) == turns
        )
        return max(map(self._cost, bodies), default=None)

    def _cost(self, computation: str) -> Cost:
        instructions, cost = self._computations[computation], Cost()
        sizes = {name: _bytes(shape) for name, shape, *_ in instructions}
        for name, _, operation, operands, rest in instructions:
            if operation == "while":
                body, turns = self._cost(_named("body", rest)), _turns(rest)
                test = (
                    Cost() if turns else self._cost(_named("condition", rest)).plus(Cost(waits=1))
                )
                cost = cost.plus(body, turns or 1).plus(test)
            elif operation == "conditional":
                branches = (n for n in re.findall(r"%([\w.\-]+)", rest) if n in self._computations)
                cost = cost.plus(max(map(self._cost, branches))).plus(Cost(waits=1))
            elif operation == "call":
                cost = cost.plus(self._cost(_named("to_apply", rest)))
            elif operation not in _FREE:
                read = [sizes[each] for each in re.findall(r"%([\w.\-]+)", operands)]
                in_place = re.search("dynamic.update.slice|scatter", name) and sizes[name] in read
                moved = sum(read) + (-1 if in_place else 1) * sizes[name]
                cost = cost.plus(Cost(1, (sizes[name],) * (operation == "copy"), moved))
        return cost


def _named(attribute: str, text: str) -> str:
    return re.findall(rf"{attribute}=%?([\w.\-]+)", text)[0]


def _turns(text: str) -> int | None:
    found = re.search(r'"known_trip_count":\{"n":"(\d+)"', text)
    return int(found[1]) if found else None


def _bytes(shape: str) -> int:
    return sum(
        int(bits or 8) // 8 * math.prod(int(side) for side in sides.split(",") if side)
        for bits, sides in _ARRAY.findall(shape)
    )
