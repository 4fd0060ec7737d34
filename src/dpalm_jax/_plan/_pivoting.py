"""Which problems the active-set method takes, and in what groups. `benchmarks/engines.py` measures it."""

from .._jax._reduce import VECTOR_LANES
from .._model._form import StandardForm
from .._model._lifting import conic_forms, lift
from ._choices import Call, Options, Plan, Wishes

MOST_VARIABLES, _MOST_ROWS = 32, 1024
MOST_WITH_OWN_MATRICES = 64  # variables, if the matrices are dense and no factor can be shared
_MOST_TO_FINISH = 128  # variables. Beyond it a pivot for each active row costs more than Newton steps
_MOST_IN_LANES = 24  # variables. A group of larger factors leaves the cache, and one alone fills the vectors
_COPIES = 6  # of J and of A that an item holds at once


def _numbers(rows: int, variables: int) -> int:
    return _COPIES * variables * (rows + variables)


def _polyhedral_sizes(form: StandardForm) -> tuple[int, int] | None:
    conics = conic_forms(form)
    if conics is None or not form.n:
        return None
    lifted = lift(form, conics)
    return None if lifted.stacks or lifted.smooth or lifted.pieces.barrier is not None else lifted.A._sizes


def pivoted_sizes(form: StandardForm, options: Options, wishes: Wishes) -> tuple[int, int] | None:
    """The rows and variables of the lifted LP or QP, if the active-set method is to solve it."""
    if options.engine == "active set":
        if (sizes := _polyhedral_sizes(form)) is None:
            raise ValueError(
                "ActiveSet: the problem must be an LP or a QP, of functions that are piecewise linear or "
                "quadratic. Use AdaptiveALM() for any other."
            )
        if 8 * _numbers(*sizes) > options.memory_limit:
            raise ValueError(
                f"ActiveSet: its matrices are dense, and for {sizes[0]} rows and {sizes[1]} variables they "
                "exceed memory_limit. Use AdaptiveALM()."
            )
        return sizes
    is_open = options.engine is None and options.linear_solver == "auto"
    # With few rows, as in a portfolio, a Newton step is one small Cholesky factor, and wins.
    is_unshared = wishes.own_matrices and form.A._is_dense and 2 * form.m >= form.n and not wishes.steps
    most = MOST_WITH_OWN_MATRICES if is_unshared else MOST_VARIABLES
    if not is_open or form.n > most or form.m > _MOST_ROWS:
        return None
    sizes = _polyhedral_sizes(form)
    if sizes is None or sizes[0] > _MOST_ROWS or sizes[1] > most:
        return None
    return sizes if 8 * _numbers(*sizes) <= options.memory_limit else None


def finishes_by_pivots(form: StandardForm, plan: Plan) -> bool:
    """Whether pivots from their active set, and not Newton steps, take what the paper's steps leave."""
    rows, variables = plan.lifted_sizes
    fits = variables <= _MOST_TO_FINISH and rows <= _MOST_ROWS
    fits &= 8 * _numbers(rows, variables) <= plan.options.memory_limit
    return fits and form.has_active_sets and form.A._is_dense and plan.options.linear_solver == "auto"


def pivot_group(plan: Plan, call: Call) -> int:
    """On a CPU a group should stay in the cache. An accelerator is busy only with the whole batch."""
    room = max(1, plan.options.memory_limit // (8 * _numbers(*plan.lifted_sizes)))
    lanes = VECTOR_LANES if plan.lifted_sizes[1] <= _MOST_IN_LANES else 1
    lanes = lanes if call.platform == "cpu" else call.batch
    return min(call.batch, room, lanes)
