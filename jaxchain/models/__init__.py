"""The built-in models, and builders for food chains and webs of any size."""

import lazy_loader

# Defining a model traces it, so each loads on first use. The names are listed in __init__.pyi.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
