"""Soft terms in conflict, as two ordinary problems.

    1. minimise ½‖s‖²  subject to the hard terms,  Ax − b − s ∈ C  and x in the objective's domain
    2. minimise f(x)   subject to the hard terms  and  Ax − b − s ∈ C  for that s

The least violation s is unique. The second problem has no interior, and a derivative only along changes that
move s with the data, so the two are differentiated together.
"""
