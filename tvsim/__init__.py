"""Optimization filters that track the optimizer of a noisy, time-varying convex problem."""

__version__ = "0.1.0"
