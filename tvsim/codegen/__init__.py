"""A small compiler from JAX functions to C99. It knows nothing of blocks.

`lowering` walks a jaxpr, and `rules` turn each primitive into loop nests through a `builder`, which folds constants
and shares equal formulas. `optimize` drops dead code, fuses formulas into their readers and orders the loops of
sums; `memory` lets arrays share slots; and `printer` writes C.
"""

from tvsim.codegen.printer import commented, literal, table
from tvsim.codegen.rules.control import MOST_PASSES
from tvsim.codegen.translate import Routine, origin, translate

__all__ = ["MOST_PASSES", "Routine", "commented", "literal", "origin", "table", "translate"]
