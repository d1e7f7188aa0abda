"""Analysis of diagrams: certified bounds beside measured errors, linearization and the expected error."""

import lazy_loader

# Each name loads only its own libraries.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
