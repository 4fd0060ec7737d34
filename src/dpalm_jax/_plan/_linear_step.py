"""How the paper's steps solve their linear system, and what a step then costs."""

from typing import Any

import jax.numpy as jnp

from .._linear._rates import RATES, eigh_cost, lu_cost
from .._linear.closed_form._condensed import can_probe
from .._linear.closed_form._gram import closed_form_side
from .._model._form import Part, StandardForm
from .._model._local_prox import coupled_form
from ._back_ends import DENSE_ENTRIES, DENSE_SIDE, fits, is_worth_analysing, sparse_back_end
from ._choices import Call, LinearStep, Options

_SMALL_ENTRIES = 2**14  # below this a dense product beats a structured one, whose every piece is a kernel
_IMAGE_ENTRIES = 2**20  # beyond which a product with a dense factor costs as much as dozens of FFTs
_NARROW_ENTRIES = 2**16, 2**21  # from which steps run in float32, with and without a piecewise objective
_GROUP_PRODUCT = 16  # items, from which their products with a shared matrix are one product of matrices
_INDEXED = 10  # entries of a dense matrix that cost as much as one of a sparse one, in a product
_CG_PRODUCTS = 30  # in one linear step
_LARGEST_GROUP = 10**4  # entries. A larger group is no matrix to decompose


def _refuse(choice: str, needed: float, limit: int, sizes: tuple[int, int]) -> ValueError:
    return ValueError(
        f'linear_solver="{choice}" needs {needed / 2**30:.3g} GiB for {sizes[0]} rows and {sizes[1]} '
        "variables, "
        f'above the memory limit of {limit / 2**30:.3g} GiB. Use linear_solver="cg" or "auto", or raise '
        "memory_limit."
    )


def linear_step(form: StandardForm, options: Options, adaptive: bool = True) -> LinearStep:
    """A method that is not `adaptive` differentiates its factor, and so keeps it dense and wide."""
    A, P, dtype, method = form.A, form.P, form.dtype, options.linear_solver
    m, n = A._sizes
    dense_bytes = (min(m, n) ** 2 if P is None else n * max(m, n)) * dtype.itemsize
    side = closed_form_side(A) if P is None else None
    if method == "auto":
        if P is None:
            affordable, entries = A._is_dense or min(m, n) <= DENSE_SIDE, min(m, n) ** 2
        else:
            affordable, entries = (
                (P._is_dense and A._is_dense) or (n <= DENSE_SIDE and m * n <= DENSE_ENTRIES),
                n * n,
            )
        if adaptive and not side and can_probe(form):
            is_image = all(len(block.shape) > 1 for block in form.blocks) and not form.is_piecewise
            if not affordable or (is_image and entries > _IMAGE_ENTRIES):
                return LinearStep("cg", False, dtype, probed=True)
        method = (
            "closed_form" if side else "dense" if affordable and dense_bytes <= options.memory_limit else "cg"
        )
        if (
            adaptive
            and not side
            and (method == "cg" or entries > _SMALL_ENTRIES)
            and is_worth_analysing(P, A)
        ):
            sparse = sparse_back_end(P, A)
            assert sparse.elimination is not None
            cheaper = method == "cg" or _INDEXED * sparse.elimination.numbers < entries
            method = "sparse" if cheaper and fits(sparse, dtype, options) else method
    elif method == "sparse":
        if any(M._count is None for M in (P, A) if M is not None):
            raise ValueError(
                'linear_solver="sparse": the pattern of a matrix is not known. Pass SciPy matrices or '
                "operators.Sparse in place of a Function or of a BCOO with traced indices, or use "
                'linear_solver="auto".'
            )
        if not fits(sparse := sparse_back_end(P, A), dtype, options):
            raise _refuse(method, sparse.numbers * dtype.itemsize, options.memory_limit, (m, n))
    if method == "closed_form":
        if side is None:
            raise ValueError(
                'linear_solver="closed_form": these operators have no closed form together. '
                'Declare a gram on operators.Function, or use linear_solver="auto".'
            )
        return LinearStep(side, False, dtype)
    if method != "dense":
        return LinearStep(method, False, dtype)
    if dense_bytes > options.memory_limit:
        raise _refuse(method, dense_bytes, options.memory_limit, (m, n))
    if P is not None or not m * n:
        return LinearStep("rows" if P is None else "spectral", P is not None, dtype)
    # Joining sharded blocks side by side would move them between devices, and LAPACK would gather them.
    store = (A._is_dense or m * n <= _SMALL_ENTRIES) and not (form.spans_devices and len(form.blocks) > 1)
    narrow = adaptive and store and m <= n and m * n >= _NARROW_ENTRIES[not form.is_piecewise]
    return LinearStep("gram", store, jnp.dtype("float32" if narrow else dtype))


def _prox_cost(part: Part, dtype: Any) -> float:
    if part.piecewise():
        return 0
    # A group of k² entries may be a matrix to decompose, and a coupled function factors its Hessian.
    decomposing = 3 * RATES.elementwise * min(part.group_size, _LARGEST_GROUP) ** 0.5
    return part.size * (RATES.root + decomposing) + (
        float(lu_cost(part.size)) if coupled_form(part, dtype) else 0
    )


def step_cost(form: StandardForm, step: LinearStep, call: Call) -> tuple[float, float]:
    """Of one of the paper's steps, and of the factor that they need."""
    m, n = form.A._sizes
    entry = 2 * RATES.thin_flop if call.shared and call.batch >= _GROUP_PRODUCT else RATES.streamed
    vectors = 4 * RATES.elementwise * (m + n) + sum(_prox_cost(part, form.dtype) for part in form.parts)
    if step.method == "spectral":  # two products on the moving coordinates, and a share of the next check
        moving = sum(part.size for part in form.parts if part.function is not None)
        side = min(moving, n)
        factoring = 10 * RATES.call + 6 * RATES.thin_flop * n**3 + eigh_cost(side)
        return vectors + entry * (2 * moving * side + (m + n) * n / 3), factoring
    if step.method == "gram":  # products with A, Aᵀ and two triangular factors
        entries, side = m * n if step.store else _INDEXED * (form.A._count or m * n), min(m, n)
        per_step = 2 * entry * (entries + side**2) * step.dtype.itemsize / 8
        return vectors + per_step, RATES.thin_flop * side**2 * (m + n)
    if step.method == "sparse":
        if any(M._count is None for M in (form.P, form.A) if M is not None):
            return _INDEXED * vectors, 0  # only the user's factor knows the pattern
        sparse = sparse_back_end(form.P, form.A, call=call)
        assert sparse.elimination is not None
        return vectors + 3 * RATES.term * sparse.elimination.numbers, sparse.cost
    products = _CG_PRODUCTS * _INDEXED * RATES.streamed * (form.A._count or _INDEXED * n)
    return 2 * vectors + (products if step.method == "cg" else 0), 0
