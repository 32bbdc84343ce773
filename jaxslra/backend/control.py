"""Branches and loops that work under `shard_map` and compile quickly.

Under `shard_map` every value has a type that says over which devices it varies. A loop's state, or
the two results of a branch, must agree in that type, which a constant and data do not. These
wrappers give all of them the widest type among their inputs.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxslra.backend.arrays import PyTree

Tree = TypeVar("Tree")
Output = TypeVar("Output")

# Entries of an array that may stand in a program as a constant: 128 kB.
SMALL = 2**14


def varying_like(tree: Tree, *inputs: PyTree) -> Tree:
    """`tree`, typed as varying over every mesh axis that it or `inputs` vary over."""
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    # The compiler removes this selection.
    flags = [jnp.ones_like(leaf, bool, shape=()) for leaf in jax.tree.leaves((tree, inputs))]
    flag = functools.reduce(jnp.logical_and, flags)
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), tree)


def switch(index: ArrayLike, branches: Sequence[Callable[[], Tree]], like: PyTree = ()) -> Tree:
    """`branches[index]()`. `like` holds any data that they read and `index` does not depend on."""
    return jax.lax.switch(index, [lambda f=f: varying_like(f(), index, like) for f in branches])


def cond(
    condition: ArrayLike,
    if_true: Callable[[], Tree],
    if_false: Callable[[], Tree],
    like: PyTree = (),
) -> Tree:
    """`if_true()` or `if_false()`, as for `switch`."""
    return jax.lax.cond(
        condition,
        lambda: varying_like(if_true(), condition, like),
        lambda: varying_like(if_false(), condition, like),
    )


def select(condition: ArrayLike, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees. A branch compiles no kernel, where `jnp.where` takes one a leaf."""
    return cond(condition, lambda: if_true, lambda: if_false, like=(if_true, if_false))


def while_loop(
    unfinished: Callable[[Tree], ArrayLike],
    step: Callable[[Tree], Tree],
    start: Tree,
    like: PyTree = (),
) -> Tree:
    """`jax.lax.while_loop`. `like` holds any data that it reads and `start` does not depend on."""
    start = varying_like(start, like)
    return jax.lax.while_loop(unfinished, lambda state: varying_like(step(state), start), start)


def fori_loop(
    count: ArrayLike, step: Callable[[jax.Array, Tree], Tree], start: Tree, like: PyTree = ()
) -> Tree:
    """`jax.lax.fori_loop` from 0, as for `while_loop`. It is differentiable for a fixed count."""
    start = varying_like(start, count, like)
    return jax.lax.fori_loop(0, count, lambda k, state: varying_like(step(k, state), start), start)


def scan(
    step: Callable[[Tree, PyTree], tuple[Tree, Output]],
    start: Tree,
    items: PyTree,
    like: PyTree = (),
    reverse: bool = False,
) -> tuple[Tree, Output]:
    """`jax.lax.scan`, as for `while_loop`."""
    start = varying_like(start, items, like)

    def matched(state: Tree, item: PyTree) -> tuple[Tree, Output]:
        state, output = step(state, item)
        return varying_like(state, start), output

    return jax.lax.scan(matched, start, items, reverse=reverse)


def checkpointed(function: Callable[[], Output]) -> Callable[[], Output]:
    """`jax.checkpoint`, but not on automatic mesh axes, where JAX 0.12 can mistype its inputs."""
    if jax.sharding.get_abstract_mesh().auto_axes:
        return function
    return jax.checkpoint(function, prevent_cse=False)


def over_channels(function: Callable[..., Output], *args: PyTree) -> Output:
    """Map over axis 0 of `args`, one channel after another so that branches stay branches."""
    if len(jax.tree.leaves(args)[0]) > 1:
        return jax.lax.map(lambda channel: function(*channel), args)
    # Unlike indexing, reshaping has a transpose that costs nothing.
    out = function(*jax.tree.map(lambda leaf: leaf.reshape(leaf.shape[1:]), args))
    return jax.tree.map(lambda leaf: jnp.reshape(leaf, (1, *jnp.shape(leaf))), out)


def zeros_like_result(function: Callable[..., Output], *args: PyTree) -> Output:
    """Zeros shaped like `function(*args)`, which is traced but not compiled."""
    shapes = jax.eval_shape(function, *args)
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def placeholder(function: Callable[..., Output], *args: PyTree) -> Output:
    """Filler shaped like `function(*args)`, to start a loop that calls it at only one place.

    A second call before the loop would be compiled a second time. Zeros would compile a kernel
    for each array, so the filler is made of constants that are not uniform.
    """
    leaves, structure = jax.tree.flatten(jax.eval_shape(function, *args))

    def filler(leaf: jax.ShapeDtypeStruct) -> jax.Array:
        if leaf.size > SMALL:
            return jnp.zeros(leaf.shape, leaf.dtype)
        return jnp.asarray(np.eye(1, leaf.size).astype(leaf.dtype).reshape(leaf.shape))

    return jax.tree.unflatten(structure, [filler(leaf) for leaf in leaves])
