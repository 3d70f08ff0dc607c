"""Food-chain and other population ODE models in JAX.

Importing jaxchain turns on JAX's 64-bit mode for the whole process.
"""

import jax
import lazy_loader

jax.config.update("jax_enable_x64", True)

__version__ = "0.1.0"

# The public names are listed in __init__.pyi, and each loads on first use.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
