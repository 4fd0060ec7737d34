"""From a group of standard forms to their program in lanes, scaled, and the factor of its Hessian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax._reduce import anywhere, stored
from ..._jax._staging import Batch
from ..._linear._balance import log2, power_of_two
from ..._model._form import StandardForm
from ...prox.numerics._semidefinite import traced_slack
from ..conic._conversion import conic_lift, vectors_of
from ..conic._program import Program, in_units
from ._basis import factored, identity
from ._lanes import Flags, Matrices, Numbers, Vectors, in_lanes, largest, together, total
from ._limits import Limits
from ._matrices import Hessian, SmallKKT
from ._scaling import log_units

_UNEVEN = 1e12  # a ratio of two curvatures beyond which the smaller may be a rounded zero, and tells no unit


class FactoredProgram(NamedTuple):
    program: Program
    kkt: SmallKKT
    H: Hessian
    J: Matrices  # JᵀHJ = I, unless H is irregular
    spread: Numbers | float  # the largest entry of JJᵀ = H⁻¹
    is_convex: Flags | bool
    is_irregular: Flags  # H is singular, or tells no units
    rounding: Vectors  # a direction z is flat if zᵀHz ≤ Σ rounding · z²
    least_ridge: Vectors | float  # that outweighs what rounding has taken from H


def _is_diagonal(P: Any) -> bool:
    pattern = None if P is None or P._is_dense else P._pattern()
    return P is None or (pattern is not None and np.array_equal(*pattern))


def given_program(forms: Batch, dtype: Any) -> Program:
    """In the user's units."""

    def arrays(form: StandardForm) -> tuple[Any, ...]:
        lifted = conic_lift(form, dtype)
        P, coupling = lifted.P, None
        if P is not None and not _is_diagonal(P):
            off_diagonal = jnp.where(np.eye(form.n, dtype=bool), 0, P._to_dense(dtype))
            coupling = jnp.pad(off_diagonal, (0, lifted.A._sizes[1] - form.n))
        return coupling, lifted.A._to_dense(dtype), *vectors_of(form, lifted, dtype)

    P, A, pieces, offset = in_lanes(forms, arrays)
    slacks = (part.known_terms().curvature for part in forms.example.slacks if part.size)
    kkt = SmallKKT(P, A, any(not isinstance(curvature, float) or curvature != 0 for curvature in slacks))
    return Program.of(kkt, pieces, offset)


def _factor(H: Hessian, rounding: Vectors, most: Vectors) -> tuple[Matrices, Vectors, Flags]:
    """J with JᵀHJ = I, after adding the least multiple of `rounding` that it takes, and that ridge.

    Also whether one up to `most` was enough, so that H is positive semidefinite but for rounding.
    """
    assert H.coupling is not None
    flat = H.diagonal <= 0
    zero = jnp.zeros(max(H.coupling.shape[-1], flat.shape[-1]), rounding.dtype)

    def attempt(state: tuple[Matrices, Vectors, Array]) -> tuple[Matrices, Vectors, Array]:
        ridge = state[1]
        J = factored(H.plus(jnp.where(flat, most, ridge)))
        noise = total(rounding[:, None] * J**2)
        failures = total(jnp.where(noise < 1, 0, zero + 1))
        room = total(jnp.where(flat | (ridge >= most), 0, zero + 1))
        again = (failures > 0) & (room > 0)
        ridge = jnp.where(again, jnp.minimum(jnp.maximum(100 * ridge, 10 * rounding), most), ridge)
        return J, ridge, jnp.where(again, -1, failures)

    start = identity(len(flat), zero), 0 * rounding + zero, zero - 1
    J, ridge, failures = jax.lax.while_loop(lambda state: anywhere(state[2] < 0), attempt, start)
    return J, ridge, failures == 0


def scaled_program(given: Program, limits: Limits, is_linear: bool) -> FactoredProgram:
    """Variables have a curvature of about 1, or else the units that A suggests. Rows have a norm of 1."""
    kkt, given = given.kkt, given._replace(**stored({"bounds": given.bounds, "slope": given.slope}))
    assert isinstance(kkt, SmallKKT)
    n, H = kkt.n, kkt.hessian(given.curvature)
    rounding = limits.rounding * H.diagonal + (0 if kkt.P is None else 2 * limits.data * given.curvature[:n])
    most, least = together(largest(H.diagonal), -largest(-H.diagonal))
    uneven, curved = most >= _UNEVEN * least, H.diagonal > 0
    logs = jnp.where(curved, -log2(H.diagonal) / 2, 0)
    if len(kkt.A):
        # A QP's shared matrices stay shared, which an item's own units would prevent.
        lanes = max(array.shape[-1] for array in (kkt.A, logs, *([given.slope, given.bounds] * is_linear)))

        A = kkt.A

        def by_rows() -> Vectors:
            inverse_bounds, slope = given.inverse_bounds[:n], given.slope_size[:n]
            size = jnp.where(inverse_bounds > 0, 1 / inverse_bounds, 0)
            hints = (hint if hint.shape[-1] <= lanes else 0 * logs for hint in (H.diagonal, slope, size))
            return jnp.broadcast_to(jnp.where(uneven, log_units(A, *hints), logs), (n, lanes))

        logs = jax.lax.cond(anywhere(uneven), by_rows, lambda: jnp.broadcast_to(logs, (n, lanes)))
    unit = columns = stored(power_of_two(logs))
    if len(kkt.A):
        squares = total((kkt.A * columns[None]) ** 2, 1)
        unit = jnp.concatenate([columns, jnp.where(squares > 0, jnp.sqrt(squares), 1)])
    unit, kkt = stored(unit), stored(kkt.scaled(jnp.where(kkt.is_variable, unit, 1 / unit)))
    program = in_units(given, unit, given.offset)._replace(kkt=kkt)  # type: ignore
    program = program._replace(
        **stored({name: getattr(program, name) for name in ("bounds", "curvature", "slope")})
    )
    scaled_H = H.scaled(columns)
    # Beside the rounding of H there is that of J's entries, which matters only if some direction is flat.
    rounding_of_H, noise = rounding * columns**2, limits.factor_noise**2 * largest(scaled_H.diagonal)
    flat = rounding_of_H + jnp.where(least > 0, 0, noise)
    if H.coupling is None:
        J = identity(n, flat) * jax.lax.rsqrt(scaled_H.diagonal)[None]
        return FactoredProgram(program, kkt, scaled_H, J, 1.0, True, uneven, flat, 0.0)
    slack = (
        traced_slack(limits.data_dtype) * H.diagonal
        + limits.data * n * most
        + jnp.finfo(most.dtype).tiny ** 0.5
    )
    J, ridge, is_convex = _factor(H, rounding, slack + 10 * rounding)
    J, ridged = J / columns[:, None], largest(ridge)
    spread, flat = largest(total(J * J, 1)), jnp.where(ridged > 0, rounding_of_H + noise, flat)
    return FactoredProgram(
        program, kkt, scaled_H, J, spread, is_convex, uneven | (ridged > 0), flat, ridge * columns**2
    )
