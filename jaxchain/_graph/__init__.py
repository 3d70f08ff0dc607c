"""JAX functions as graphs of scalar operations, for symbolic checks and for the simd engine."""
