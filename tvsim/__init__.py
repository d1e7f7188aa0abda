"""Optimization filters that track the optimizer of a noisy, time-varying convex problem.

They are those of Simonetto and Massioni, "Nonlinear Optimization Filters for Stochastic Time-Varying
Convex Optimization" (arXiv 2301.13646).
"""

import lazy_loader

__version__ = "0.2.0"

# The public names are listed in __init__.pyi, and each loads only its own libraries.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
