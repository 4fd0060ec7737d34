"""Smooth programs that need not be convex, by a primal-dual interior point with a filter."""

from ._minimize import Multipliers, minimize

__all__ = ["Multipliers", "minimize"]
