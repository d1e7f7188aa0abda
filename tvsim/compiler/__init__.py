"""How JAX is asked for fast native code."""
