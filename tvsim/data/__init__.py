"""Files in, arrays out: one reader for tables and trip records as they come, and its writer."""

import lazy_loader

# Loaded on first use, so that the command line's help needs no numerical library.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
