"""What each XLA workaround in `jaxslra/backend` buys, against the plain JAX that it replaces.

Each cell gives the plain form's figure over the workaround's, for the program where that is the
largest. Kernels stand for compile time, which follows them and is too noisy to show 5%.

Run: python benchmarks/workarounds.py [names]
"""

import contextlib
import functools
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from baseline import make_series
from scratch_store import use_empty_store
from speed import in_turns

from jaxslra.api import with_defaults
from jaxslra.backend import banded, compilation, control, fourier, linalg
from jaxslra.inputs.options import validate
from jaxslra.lockstep.searches import PlainSearch
from jaxslra.lockstep.stage import first_stage
from jaxslra.observations.even import EvenSearch
from jaxslra.solve.padding import capacity_for, padded
from jaxslra.solve.second_stage import second_stage

PLAIN: dict[Callable[..., Any], Callable[..., Any]] = {
    control.placeholder: control.zeros_like_result,
    control.select: lambda flag, *trees: jax.tree.map(functools.partial(jnp.where, flag), *trees),
    fourier.padded_dft: lambda x, n: (jnp.fft.fft if jnp.iscomplexobj(x) else jnp.fft.rfft)(x, n),
    linalg.autocovariances: lambda v, lags: [
        (v.conj() * banded.shift(v, k)).sum(-1) for k in range(lags)
    ],
    linalg.in_one_pass: lambda sums=(), maxima=(): (
        *(v.sum(-1, dtype=v.dtype) for v in sums),
        *(v.max(-1, initial=0) for v in maxima),
    ),
    linalg.largest: jax.lax.top_k,
    linalg.orthonormal: lambda columns: jnp.linalg.qr(columns)[0],
    linalg.product: lambda *matrices: functools.reduce(jnp.matmul, matrices),
    linalg.rows_against_few: lambda many, few: (few @ many.mT).mT,
    linalg.stored: lambda values: values,
    linalg.unit_phasor: lambda angles: jnp.exp(1j * angles),
}

NO_CODE = {"bitcast", "constant", "copy", "get-tuple-element", "parameter", "tuple"}
NO_CODE |= {"call", "conditional", "custom-call", "dot", "fft", "sort", "while"}


class Program(NamedTuple):
    text: str
    run: Callable[[], Any]
    kernels: int


def workloads() -> dict[str, tuple[Callable[[Any], Any], Any, Any]]:
    """For each stage a short and a long problem, with the compiler's options of a direct call."""
    rng = np.random.default_rng(0)

    def data(n: int, rank: int, *batch: int) -> Any:
        x = make_series(n, 4, rng, gaps=0.1)
        checked = validate(x, rank, with_defaults({"max_iter": 200 if rank < 10 else 5}))[0]
        one = padded(checked, capacity_for(checked, max(batch, default=1)))
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, batch + leaf.shape), one)

    def first(data: Any) -> Any:
        return first_stage(PlainSearch(), data, False).solution

    def second(data: Any) -> Any:
        return second_stage(EvenSearch(), data)[0]

    quick = compilation.QUICK_OPTIONS | {"xla_backend_optimization_level": compilation.QUICK_LEVEL}
    quick = quick if compilation.HAS_QUICK_GENERATOR else None
    return {
        "first, batch": (first, data(256, 4, 128), None),
        "first, long": (first, data(10**5, 4, 1), quick),
        "second, short": (second, data(256, 6), quick),
        "second, rank 24": (second, data(1000, 24), quick),
        "second, long": (second, data(10**6, 4), quick),
    }


def build(work: tuple[Any, Any, Any], known: Program | None = None) -> Program:
    function, data, options = work
    jax.clear_caches()
    lowered = jax.jit(function).lower(data)
    if known is not None and lowered.as_text() == known.text:
        return known
    program = lowered.compile(options)
    return Program(lowered.as_text(), lambda: program(data), count_kernels(program.as_text()))


def count_kernels(hlo: str) -> int:
    """The instructions outside fusions and reductions that XLA generates code for."""
    inner = set(re.findall(r"(?:calls|to_apply)=(%[\w.-]+)", hlo))
    bodies = re.findall(r"^(?:ENTRY )?(%\S+) .*?\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL)
    outer = "".join(body for name, body in bodies if name not in inner)
    outer = re.sub(r".*__ynn_fusion.*", "", outer)  # a library runs those
    return sum(op not in NO_CODE for op in re.findall(r" = .*? ([a-z-]+)\(", outer))


@contextlib.contextmanager
def replaced(workaround: Callable[..., Any]) -> Iterator[None]:
    """Put the plain form into every module that has imported the workaround."""
    with contextlib.ExitStack() as stack:
        for name, module in list(sys.modules.items()):
            if name.startswith("jaxslra") and vars(module).get(workaround.__name__) is workaround:
                patch = mock.patch.object(module, workaround.__name__, PLAIN[workaround])
                stack.enter_context(patch)
        yield


def main() -> None:
    work = workloads()
    ours = {name: build(item) for name, item in work.items()}
    print("| Workaround | Run time | Kernels |\n|---|---|---|")
    for workaround in PLAIN:
        if sys.argv[1:] and workaround.__name__ not in sys.argv:
            continue
        runs, kernels = {}, {}
        for name, program in ours.items():
            with replaced(workaround):
                plain = build(work[name], program)
            if plain is not program:
                times = in_turns([plain.run, program.run], repeats=15)
                runs[name] = np.median(times[:, 0] / times[:, 1])
                kernels[name] = plain.kernels / program.kernels
        cells = [
            "{1:.2f} ({0})".format(*max(d.items(), key=lambda v: v[1])) for d in (runs, kernels)
        ]
        print(f"| `{workaround.__name__}` | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    use_empty_store()
    main()
