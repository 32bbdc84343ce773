"""Count what JAX compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compilations(step="jaxpr_to_mlir_module_duration"):
    """A list with an entry for each program that is built, or fetched from the persistent cache."""
    found, active = [], [True]

    def listen(event, duration, **details):
        if active and event.endswith(step):
            found.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield found
    active.clear()
