"""Certified bounds on the root-mean-square error of a loop, and filters that are designed by them."""

from tvsim.mean_square.certificate import Certificate, load_certificate
from tvsim.mean_square.certifier import certify
from tvsim.mean_square.design import FilterDesign, design_filter

__all__ = ["Certificate", "FilterDesign", "certify", "design_filter", "load_certificate"]
