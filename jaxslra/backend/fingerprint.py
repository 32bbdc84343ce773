"""Name a compiled program by everything that can change it."""

import dataclasses
import functools
import hashlib
import os
import platform
import re
import sys
from collections.abc import Hashable
from pathlib import Path

import jax
import jaxlib.version
import numpy as np

# These settings only say what JAX logs and caches.
_WITHOUT_EFFECT = re.compile("_log|cache|traceback|dump")
# A module that is imported later can add settings, but the library does not use it.
_SETTINGS = sorted(name for name in jax.config.values if not _WITHOUT_EFFECT.search(name))
# These are read at import, since later they may no longer describe what this process runs.
_FIRST_FLAGS = os.environ.get("XLA_FLAGS")
_SOURCE = [
    hashlib.sha256(path.read_bytes()).hexdigest()
    for path in sorted(Path(__file__).parents[1].glob("**/[!.]*.py"))
]


def settings() -> Hashable:
    """JAX's settings in this thread, and XLA's flags."""
    return *map(jax.config.values.get, _SETTINGS), os.environ.get("XLA_FLAGS")


def fingerprint(call: object, device: jax.Device) -> str:
    """A digest of a call, the package's source, the versions, the settings and the machine.

    Raises:
        TypeError: If the call holds something that a name does not identify, such as a user's
            function, or if the package's source cannot be read.
    """
    if not _SOURCE:
        raise TypeError("The package has no source files to identify it by.")
    versions = sys.version, np.__version__, jax.__version__, jaxlib.version.__version__
    machine = device.id, device.device_kind, device.client.platform_version, _processor()
    parts = _describe(call), _SOURCE, versions, machine, _SETTINGS, settings(), _FIRST_FLAGS
    return hashlib.sha256(repr(parts).encode()).hexdigest()


def _describe(value: object) -> object:
    """Nested lists of strings that are the same in every process."""
    if value is None or isinstance(value, int | float | str | np.dtype | jax.core.ShapedArray):
        return repr(value)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _describe((value.node_data(), value.children()))
    if isinstance(value, functools.partial):
        return _describe((value.func, value.args, sorted(value.keywords.items())))
    if isinstance(value, tuple | list):
        return [type(value).__name__, *map(_describe, value)]
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return _describe((type(value), *vars(value).values()))
    module, name = getattr(value, "__module__", ""), getattr(value, "__qualname__", "<")
    # A local function or a lambda has "<" in its name, and may close over anything.
    if module.split(".")[0] in ("jaxslra", "builtins", "numpy") and "<" not in name:
        return [type(value).__name__, module, name]
    raise TypeError(f"{type(value).__name__} cannot be identified in another process.")


@functools.cache
def _processor() -> list[str]:
    """The processor's model and instruction set. Outside Linux, the host's name stands for them."""
    listing = Path("/proc/cpuinfo")
    first = listing.read_text().split("\n\n")[0] if listing.exists() else ""
    lines = re.findall(r"^(?:model name|flags|Features|CPU part)\s*:.*", first, re.M)
    return [platform.machine(), *(lines or [platform.node()])]
