"""How results depend on parameters, locally and over ranges."""
