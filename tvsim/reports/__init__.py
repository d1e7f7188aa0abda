"""Results for people: plots, tables and pages."""

import lazy_loader

# Loaded on first use, so that printing a table needs no plotting library.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
