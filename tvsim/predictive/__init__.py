"""Predictive control: an observer, a steady target, a problem and a method, in a loop with a plant."""

from tvsim.predictive.loop import mpc

__all__ = ["mpc"]
