"""A diagram or a tuned filter as one C source file and its header."""

from tvsim.export.writing import export_c

__all__ = ["export_c"]
