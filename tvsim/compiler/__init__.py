"""Code that runs in NumPy and in JAX alike, and how JAX is asked for fast native code."""
