"""Problems: a smooth cost from sympy or a model file, a regularizer and constraints."""

from tvsim.problems.cvxpy_model import from_cvxpy
from tvsim.problems.model_file import build_model, load_model
from tvsim.problems.problem import Problem
from tvsim.problems.regularizers import (
    L1,
    Ball,
    Box,
    CustomRegularizer,
    GroupL2,
    Halfspace,
    L1Box,
    LinearEqualities,
    Regularizer,
    Simplex,
)

__all__ = [
    "L1",
    "Ball",
    "Box",
    "CustomRegularizer",
    "GroupL2",
    "Halfspace",
    "L1Box",
    "LinearEqualities",
    "Problem",
    "Regularizer",
    "Simplex",
    "build_model",
    "from_cvxpy",
    "load_model",
]
