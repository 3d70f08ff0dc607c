"""The figures, tables and claims of the five papers behind the built-in models, redone by computation."""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
