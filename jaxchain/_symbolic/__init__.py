"""A model's algebra, in SymPy: its rates, its Jacobian, and each equilibrium with its conditions.

`face.py` and what it imports run in a process of their own, so they import nothing else of jaxchain, nor JAX.
"""
