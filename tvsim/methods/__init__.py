"""The named methods: their diagrams, and one object for each that scenarios, tuning and reports ask.

Only `diagrams` needs the numerical libraries, so it loads on first use.
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
