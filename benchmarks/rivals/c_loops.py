"""Compile loops.c, and call it."""

import ctypes
import os
import subprocess
from pathlib import Path

import numpy as np


class Settings(ctypes.Structure):
    _fields_ = (
        *((name, ctypes.c_double) for name in ("varsigma", "alpha", "beta")),
        ("P", ctypes.c_int),
        ("C", ctypes.c_int),
    )


class CLoops:
    def __init__(self, folder: Path, settings: Settings) -> None:
        source, library = Path(__file__).with_name("loops.c"), folder / "loops.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([os.environ.get("CC", "cc"), *flags, source, "-o", library, "-lm"], check=True)
        self.library, self.settings = ctypes.CDLL(str(library)), settings

    def run(self, name: str, y: np.ndarray, *covariances: np.ndarray) -> np.ndarray:
        y, path = np.ascontiguousarray(y), np.empty(y.shape)
        matrices = (matrix.ctypes for matrix in covariances)
        getattr(self.library, name)(
            ctypes.byref(self.settings), y.ctypes, ctypes.c_long(len(y)), path.ctypes, *matrices
        )
        return path
