"""
A filter as C
=============

A filter has to run on a controller with no Python. We export TV-EKF as C, build it with the machine's compiler, and
feed it samples through a pipe. One sensor drops out for a while.
"""

import os
import subprocess
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import tvsim

MAIN = """
#include <stdio.h>
#include "caps.h"

int main(void) {
    static caps_state state;
    double inputs[CAPS_INPUTS], outputs[CAPS_OUTPUTS];
    if (caps_self_test(&state)) return 1;
    caps_init(&state);
    while (fread(inputs, sizeof inputs, 1, stdin)) {
        if (caps_step(&state, inputs, outputs) != CAPS_OK) return 2;
        fwrite(outputs, sizeof outputs, 1, stdout);
    }
    return 0;
}
"""

loop = tvsim.tv_ekf(tvsim.load_model("ride_hailing"), P=5, C=5, Q=10, R=300)
y = np.random.default_rng(0).normal(300, 17, (500, 5))  # synthetic
y[100:110, 2] = np.nan  # a gap

with tempfile.TemporaryDirectory() as folder:
    header, source = tvsim.export_c(loop, folder, name="caps", test_inputs=y[:10])
    main, program = Path(folder, "main.c"), Path(folder, "caps")
    main.write_text(MAIN)
    subprocess.run([os.environ.get("CC", "cc"), "-O3", main, source, "-o", program, "-lm"], check=True)
    x = np.frombuffer(subprocess.run([program], input=y.tobytes(), capture_output=True, check=True).stdout)

in_c, in_python = x.reshape(y.shape), tvsim.simulate(loop, y).x.values
difference = abs(in_c - in_python).max()
print(f"largest difference from the engine: computed {difference:.1e}, expected at most 0.000000001")

figure, ax = plt.subplots(layout="constrained")
ax.plot(y[:, 2], ".", color="silver", label="synthetic samples")
ax.plot(in_python[:, 2], label="decisions in Python")
ax.plot(in_c[:, 2], "+", label="decisions in C")
ax.set(xlabel="sample", ylabel="third entry", xlim=(70, 140), ylim=(250, 360))
ax.legend(ncols=3, loc="upper center")
