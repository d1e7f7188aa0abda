"""Feedback optimization: a method in a loop with a plant, its margins, and a power grid's feeder as a plant."""

from tvsim.feedback.feeder import RadialFeeder
from tvsim.feedback.loop import feedback_controller, feedback_loop, safety_filter

__all__ = ["RadialFeeder", "feedback_controller", "feedback_loop", "safety_filter"]
