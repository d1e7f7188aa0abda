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


def build(folder: Path, *sources: Path) -> ctypes.CDLL:
    flags, library = ["-O3", "-march=native", "-shared", "-fPIC", f"-I{folder}"], folder / "loops.so"
    subprocess.run([os.environ.get("CC", "cc"), *flags, *sources, "-o", library, "-lm"], check=True)
    return ctypes.CDLL(str(library))


class CLoops:
    def __init__(self, folder: Path, settings: Settings) -> None:
        self.library, self.settings = build(folder, Path(__file__).with_name("loops.c")), settings

    def run(self, name: str, y: np.ndarray, *covariances: np.ndarray) -> np.ndarray:
        y, path = np.ascontiguousarray(y), np.empty(y.shape)
        matrices = (matrix.ctypes for matrix in covariances)
        getattr(self.library, name)(
            ctypes.byref(self.settings), y.ctypes, ctypes.c_long(len(y)), path.ctypes, *matrices
        )
        return path
