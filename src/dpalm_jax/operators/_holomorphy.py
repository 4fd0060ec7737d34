"""Whether a user's function acts on a complex array as its real matrix would."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._jax._tracing import equations


def mixes_parts(matvec: Callable[[Array], Array], shape: tuple[int, ...], real_type: Any) -> bool:
    """Whether it takes a complex array, and may then be linear only over the reals, as conj and Re are.

    A linear function that never conjugates and never leaves the complex numbers is complex-linear. One that
    refuses them, or casts them with a warning, was written for real arrays and stands for its matrix.
    """
    x = jax.ShapeDtypeStruct(shape, jnp.promote_types(jnp.result_type(real_type), jnp.complex64))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DeprecationWarning)
        try:
            jaxpr = jax.make_jaxpr(lambda x: matvec(x))(x).jaxpr
        except Exception:  # whatever it is, the function ran on real arrays
            return False
    return any(
        each.primitive.name == "conj" or (_has_complex(each.invars) and not _has_complex(each.outvars))
        for each in equations(jaxpr)
        if each.outvars and "callback" not in each.primitive.name  # its declared type says nothing of x
    )


def _has_complex(atoms: Sequence[Any]) -> bool:
    return any(jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.complexfloating) for atom in atoms)
