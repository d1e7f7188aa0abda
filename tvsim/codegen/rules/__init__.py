"""How each JAX primitive becomes statements. A new primitive is one entry in a module's `RULES`."""

from tvsim.codegen.rules import control, elementwise, indexing, linalg, reductions, views

RULES = elementwise.RULES | views.RULES | indexing.RULES | reductions.RULES | linalg.RULES | control.RULES
#: These fold constants by NumPy, which spares JAX a compilation for each.
FOLDED = {*elementwise.RULES, *views.RULES}
