"""Work on known values while a function is traced."""

import contextlib
from collections.abc import Iterator

import jax


@contextlib.contextmanager
def eagerly() -> Iterator[None]:
    """What has only known operands runs at once. As for a constant of `jit`, no transfer guard applies."""
    with jax.ensure_compile_time_eval(), jax.transfer_guard("allow"):
        yield
