"""The layer: argument checks and batching around a canonicalised model."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .. import Smoothed, Solution
from .._inputs import NOT_NAN, as_array, known, widest
from .._jax._meshes import with_automatic_axes
from ._model import Model
from ._options import checked, translated

if TYPE_CHECKING:
    import cvxpy

Values = tuple[Float[Array, "..."], ...]


class CvxpyLayer:
    """A parametrised CVXPY problem as a function from its parameters to its optimal variables.

    It is built and called like `cvxpylayers.jax.CvxpyLayer`. CVXPY runs only here. A call is pure JAX, so it
    works under `jit`, `vmap` and both modes of differentiation. The layer holds nothing to train.

    Args:
        problem: A problem that CVXPY can show to be convex for fixed parameters. It need not be DPP.
        parameters: All its parameters, in the order that a call takes their values.
        variables: What a call returns: any of its variables, and of its constraints' `dual_variables`.
        solver: A solver of this package, such as `AdaptiveALM()`. The name of a CVXPY solver is ignored.
        gp: Whether the problem is a geometric program.
        verbose: Whether CVXPY reports on its canonicalisation.
        canon_backend: CVXPY's back end for the canonicalisation.
        solver_args: Keywords of `dpalm_jax.solve` for every call. The settings of cvxpylayers' back ends,
            such as `eps`, are translated or ignored.
        atoms: Whether atoms and bounds become functions from `prox`. With `False`, the problem is solved in
            CVXPY's cone form, which is larger.

    Raises:
        ValueError: If the problem is not DCP, is mixed-integer or complex, or does not match the lists.
        ImportError: If CVXPY is missing, is older than 1.9, or lacks the internals that this reads.
    """

    def __init__(
        self,
        problem: "cvxpy.Problem",
        parameters: Sequence["cvxpy.Parameter"],
        variables: Sequence["cvxpy.Variable"],
        solver: Any = None,
        gp: bool = False,
        verbose: bool = False,
        canon_backend: str | None = None,
        solver_args: Mapping[str, Any] | None = None,
        *,
        atoms: bool = True,
    ) -> None:
        canonicalize = _canonicalizer()
        chosen = checked({"solver": solver})
        self._solver_args = chosen | checked(solver_args)
        self._model, self._cone_model = canonicalize(
            problem, parameters, variables, gp, verbose, canon_backend, atoms
        )

    def __call__(
        self, *params: ArrayLike, solver_args: Mapping[str, Any] | None = None, warm_start: bool = False
    ) -> Values:
        """The optimal value of each of `variables`.

        Args:
            *params: A value for each parameter, with or without a leading batch axis. The results have that
                axis if any value does. Each must have its parameter's attributes, such as `nonneg` or `PSD`.
            solver_args: Settings that override the layer's own.
            warm_start: Ignored, since the layer has no state. Pass `solver_args={"init": solution}` instead.
        """
        return self.solve(*params, solver_args=solver_args)[0]

    def solve(
        self, *params: ArrayLike, solver_args: Mapping[str, Any] | None = None
    ) -> tuple[Values, Solution]:
        """What a call returns, and the `Solution` behind it.

        The solution has each item's `status`, and the problem's optimal value as `objective`. It serves as
        the `init` of a later call. Its `x` and `dual` are those of the problem that `routes` describes.
        """
        values, axes = _as_values(self._model, params)
        dtype = widest(*values)
        options = translated(self._solver_args, dtype) | translated(checked(solver_args), dtype)
        model, init = self._route(options.get("derivative"), options.pop("init", None))
        return with_automatic_axes(_solve, model, values, axes, dtype, init, options)

    def routes(self) -> str:
        """A table to print: what each atom and constraint became, and the size of the result."""
        return self._model.routes

    def _route(self, derivative: Any, init: Any) -> tuple[Model, Any]:
        """The model for a call, and the start that it can use."""
        own, cones = (
            isinstance(init, Solution) and model.program.is_solved_by(init)
            for model in (self._model, self._cone_model)
        )
        # A barrier smooths inequalities. In cone form, those include the kinks of abs, pos and the norms.
        if isinstance(derivative, Smoothed):
            return self._cone_model, None if own and not cones else init
        return self._cone_model if cones and not own else self._model, init

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}{list(shape)}" for name, shape in self._model.inputs.parameters)
        outputs = ", ".join(str(list(output.positions.shape)) for output in self._model.outputs)
        return f"CvxpyLayer(({parameters}) -> ({outputs}))"


def _canonicalizer() -> Callable[..., tuple[Model, Model]]:
    remedy = 'pip install "cvxpy>=1.9,<1.11"'
    try:
        import cvxpy
    except ImportError as error:
        raise ImportError(f"CvxpyLayer needs CVXPY. Install it with: {remedy}") from error
    version: str = cvxpy.__version__  # type: ignore
    release = tuple(map(int, version.split(".")[:2]))
    if release < (1, 9):
        raise ImportError(f"CvxpyLayer needs a newer CVXPY than {version}. Install it with: {remedy}")
    try:
        from ._canonical import canonicalize
    except ImportError as error:
        raise ImportError(f"CvxpyLayer reads internals that CVXPY {version} lacks. Run: {remedy}") from error
    if release > (1, 10):
        warnings.warn(
            f"CvxpyLayer reads the internals of CVXPY 1.9 and 1.10, and is not tested with {version}. "
            f"Compare a result with problem.solve(), or run: {remedy}",
            stacklevel=3,
        )
    return canonicalize


def _as_values(model: Model, params: Sequence[Any]) -> tuple[Values, tuple[int | None, ...]]:
    """The values as arrays, and the batch axis of each."""
    if len(params) != len(model.inputs.parameters):
        names = [name for name, _ in model.inputs.parameters]
        raise ValueError(
            f"CvxpyLayer: got {len(params)} values. Pass one for each of the parameters {names}."
        )
    values, axes, batches = [], [], {}
    for i, (param, (name, shape)) in enumerate(zip(params, model.inputs.parameters, strict=True)):
        label = f"CvxpyLayer: parameter {i} ({name})"
        value = as_array(param, label, NOT_NAN)
        if shape not in (value.shape, value.shape[1:]):
            raise ValueError(
                f"{label} has shape {value.shape}. Give it the shape {shape}, with one batch axis in front "
                "at most; map over further axes with jax.vmap."
            )
        own = [demand for demand in model.inputs.demands if demand.parameter == model.inputs.ids[i]]
        if own and (concrete := known(value)) is not None:
            for demand in own:
                if not np.all(demand.holds(concrete)):
                    raise ValueError(
                        f"{demand.message} Pass such a value, or declare it without that attribute."
                    )
        values.append(value)
        axes.append(None if value.shape == shape else 0)
        if value.shape != shape:
            batches[name] = len(value)
    if len(set(batches.values())) > 1:
        raise ValueError(
            f"CvxpyLayer: the batch sizes differ: {batches}. Give every batched parameter the same."
        )
    return tuple(values), tuple(axes)


@eqx.filter_jit
def _solve(
    model: Model, values: Values, axes: tuple[int | None, ...], dtype: Any, init: Any, options: dict[str, Any]
) -> tuple[Values, Solution]:
    def one(values: Values, init: Any) -> tuple[Values, Solution]:
        return model.solve(values, dtype, init, options)

    if 0 not in axes:
        return one(values, init)
    # Unbatched values are not broadcast: the batch shares every matrix that only they touch, and its factor.
    return jax.vmap(one, (axes, 0 if isinstance(init, Solution) and init.status.ndim else None))(values, init)
