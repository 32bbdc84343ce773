"""Compile the library's programs, and keep those of direct calls for later processes."""

import contextlib
import functools
import os
import pickle
import platform
import threading
import uuid
from collections.abc import Callable, Hashable
from typing import Any, Generic, NamedTuple, ParamSpec, TypeVar

import jax
import jaxlib.version

from jaxslra.backend import store
from jaxslra.backend.arrays import Array, PyTree, is_tracing
from jaxslra.backend.devices import committed_device, default_device
from jaxslra.backend.fingerprint import fingerprint, settings
from jaxslra.backend.settings import default_settings
from jaxslra.backend.terminal import explaining_delay

_Args = ParamSpec("_Args")
_Result = TypeVar("_Result")
_Options = tuple[tuple[str, Any], ...]  # for the compiler

# This release still has XLA's older CPU code generator. It compiles a fit in two thirds of the
# time, and long series then run about a tenth slower.
HAS_QUICK_GENERATOR = jaxlib.version.__version__ == "0.10.2" and platform.machine() == "x86_64"
# These passes return to every loop until nothing changes. For the second stage's nested loops that
# takes a quarter of the compilation, and gains nothing.
SLOW_PASSES = "while-loop-invariant-code-motion,simplify-while-loops"
QUICK_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    # With wider vectors and AVX-512, LLVM aborts the process on some masks, as at rank 8.
    "xla_cpu_prefer_vector_width": 128,
    "xla_disable_hlo_passes": SLOW_PASSES,
}
# This level of LLVM compiles a fifth sooner than the default, and its code is within 5% as fast.
QUICK_LEVEL = 1

# The compiled programs that a process keeps. Each holds hundreds of memory maps, of which Linux
# allows a process 65,530.
MAX_KEPT = 32

_COMPILING = "jaxslra: compiling a program for this kind of call, which happens once."


class Program(Generic[_Args, _Result]):
    """`jax.jit` of a function, which a direct call compiles once and then stores on disk.

    Args:
        function: It takes its arguments by position.
        static: The places of the arguments that are not traced.
        quick: Compile sooner where the compiler allows it, for code that may run slower.
    """

    def __init__(
        self, function: Callable[_Args, _Result], static: tuple[int, ...] = (), quick: bool = True
    ) -> None:
        self._function, self._static = default_settings(function), static
        self._quick = quick and HAS_QUICK_GENERATOR
        self._jitted = functools.cache(self._jit)

    @default_settings
    def __call__(self, *args: _Args.args, **kwargs: _Args.kwargs) -> _Result:
        traced = [None if place in self._static else arg for place, arg in enumerate(args)]
        leaves, structure = jax.tree.flatten(traced)
        if is_tracing(leaves):  # JAX takes compiler options only from the outermost jit
            return self._jitted(())(*args)
        device = committed_device(leaves) or default_device()
        options = self._options(device)
        if not is_direct(leaves) or jax.config.values["jax_disable_jit"]:
            return self._jitted(options)(*args)
        call = _Call(
            function=self._function,
            static=tuple((place, args[place]) for place in self._static),
            structure=structure,
            types=tuple(map(jax.typeof, leaves)),
            committed=tuple(getattr(leaf, "committed", False) for leaf in leaves),
            options=options,
        )
        slot = _slot(call, device, settings())
        with slot.lock:  # the threads of a batch all ask at once
            slot.compiled = slot.compiled or _loaded_or_compiled(call, device, leaves)
        return slot.compiled(*leaves)

    def _jit(self, options: _Options) -> Callable[..., _Result]:
        return jax.jit(self._function, static_argnums=self._static, compiler_options=dict(options))

    def _options(self, device: jax.Device) -> _Options:
        if not self._quick or device.platform != "cpu":
            return ()
        # The options would override this setting of the user's.
        level = 0 if jax.config.read("jax_disable_most_optimizations") else QUICK_LEVEL
        return *QUICK_OPTIONS.items(), ("xla_backend_optimization_level", level)


class _Call(NamedTuple):
    """A direct call without its arrays' values. Equal calls share a compiled program."""

    function: Callable[..., PyTree]
    static: tuple[tuple[int, Hashable], ...]  # each with its place among the arguments
    structure: jax.tree_util.PyTreeDef
    types: tuple[Hashable, ...]
    committed: tuple[bool, ...]
    options: _Options

    def lower(self, leaves: list[Array], suffix: str = "") -> jax.stages.Lowered:
        # JAX's caches keep a program only while its function lives, and this one is local.
        def of_leaves(*leaves: Array) -> PyTree:
            args = jax.tree.unflatten(self.structure, leaves)
            for place, value in self.static:
                args[place] = value
            return self.function(*args)

        of_leaves.__name__ = self.function.__name__ + suffix
        return jax.jit(of_leaves, compiler_options=dict(self.options)).lower(*leaves)


class _Slot:
    """The place of one compiled program in memory."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.compiled: jax.stages.Compiled | None = None


@functools.lru_cache(MAX_KEPT)
def _slot(call: _Call, device: jax.Device, settings: Hashable) -> _Slot:
    return _Slot()


def clear_programs() -> None:
    """Forget the compiled programs in memory, as `jax.clear_caches` does for JAX's own."""
    _slot.cache_clear()


def _loaded_or_compiled(
    call: _Call, device: jax.Device, leaves: list[Array]
) -> jax.stages.Compiled:
    """The call's program from the store, or else compiled now and stored.

    The store is only a cache, so any failure of it is ignored.
    """
    folder, name = None, None
    with contextlib.suppress(Exception):
        folder, name = store.private_folder(), fingerprint(call, device)
        if folder:
            return _deserialized(store.read(folder, name), device)
    if not (folder and name and os.access(folder, os.W_OK)):
        with explaining_delay(f"{_COMPILING} It is kept until Python exits."):
            return call.lower(leaves).compile()
    with explaining_delay(f"{_COMPILING} It is then stored in {folder}."):
        # A program from JAX's own disk cache loses its code when it is serialised again. Under a
        # new name it cannot come from there.
        lowered = call.lower(leaves, suffix=f"_{uuid.uuid4().hex}")
        compiled = lowered.compile()
    with contextlib.suppress(Exception):
        store.write(folder, name, _serialized(lowered, compiled, device))
    return compiled


def _serialized(
    lowered: jax.stages.Lowered, compiled: jax.stages.Compiled, device: jax.Device
) -> bytes:
    # It is imported here, so that the library still works if JAX moves this experimental module.
    from jax.experimental.serialize_executable import serialize

    needs_lapack = device.platform != "cpu" or "lapack" in lowered.as_text()
    return pickle.dumps((needs_lapack, serialize(compiled)))


def _deserialized(content: bytes, device: jax.Device) -> jax.stages.Compiled:
    from jax.experimental.serialize_executable import deserialize_and_load

    needs_lapack, (code, arguments, results) = pickle.loads(content)
    if needs_lapack:
        load_lapack()
    return deserialize_and_load(
        code, arguments, results, backend=device.client, execution_devices=[device]
    )


@functools.cache
def load_lapack() -> None:
    """Make JAX find LAPACK, which it does only when it lowers a call to it.

    A loaded program that calls LAPACK before then crashes the process.
    """
    jax.jit(jax.lax.linalg.eig).lower(jax.ShapeDtypeStruct((2, 2), float))


def is_direct(args: PyTree) -> bool:
    """Whether the host can prepare these arguments: none is traced or sharded."""
    if is_tracing(args) or not jax.sharding.get_abstract_mesh().empty:
        return False
    arrays = (leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array))
    return all(len(array.sharding.device_set) == 1 for array in arrays)
