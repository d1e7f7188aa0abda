"""Running diagrams: compiled by JAX where every block allows it, and by python-control's own calls otherwise."""

import lazy_loader

# Each name loads only its own libraries.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
