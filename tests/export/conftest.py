import numpy as np
import pytest

import tvsim

DRIVER = """
#include <stdio.h>
#include <string.h>
#include "NAME.h"

/* For each row of inputs: the outputs, the status, and whether the filter's state changed. */
int main(void) {
    static NAME_state state, before;
    static double inputs[MACRO_INPUTS], row[MACRO_OUTPUTS + 2];
    memset(&state, 0xff, sizeof state); /* NaN wherever the code would read what it has not written */
    if (NAME_self_test(&state)) return 3;
    memset(&state, 0xff, sizeof state);
    NAME_init(&state);
    while (fread(inputs, sizeof inputs, 1, stdin)) {
        before = state;
        row[MACRO_OUTPUTS] = NAME_step(&state, inputs, row);
        row[MACRO_OUTPUTS + 1] = memcmp(before.memory, state.memory, sizeof state.memory)
            || before.samples != state.samples || before.scale != state.scale;
        fwrite(row, sizeof row, 1, stdout);
    }
    return 0;
}
"""


class Built:
    """Exported files, built with a driver under the sanitizers. Every run starts with the self-test."""

    def __init__(self, toolchain, header, source, **options):
        self.header, self.source, self._toolchain = header, source, toolchain
        self.main = source.with_name("driver.c")
        self.main.write_text(DRIVER.replace("NAME", source.stem).replace("MACRO", source.stem.upper()))
        self._run = toolchain.program([self.main, source], **options)

    def steps(self, *inputs):
        """The outputs, the statuses, and whether each step changed the state."""
        table = self._run(np.column_stack(inputs))
        return table[:, :-2], table[:, -2].tolist(), table[:, -1].astype(bool).tolist()

    def check(self, expected, *inputs):
        outputs, statuses, _ = self.steps(*inputs)
        assert not any(statuses)
        np.testing.assert_allclose(outputs, expected, rtol=1e-9, atol=1e-9)

    def check_other_compilers(self, optimization="-O0"):
        self._toolchain.compile("clang", "-fsyntax-only", self.source)
        target = self.source.with_suffix(".elf")
        # newlib's stubs for system calls, which the driver's stdio needs, draw warnings from the linker.
        (entry := self.source.with_name("entry.c")).write_text(
            f'#include "{self.header.name}"\nstatic {self.source.stem}_state state;\n'
            f"int entry(void) {{ return {self.source.stem}_self_test(&state); }}\n"
        )
        options = [optimization, "-nostartfiles", "-Wl,--entry=entry", "-o", target, "-lm"]
        self._toolchain.compile("arm-none-eabi-gcc", entry, self.source, *options)


@pytest.fixture
def built(toolchain, tmp_path):
    """Export a system, and build it."""

    def build(system, compiler="gcc", flags=toolchain.SANITIZED, optimization=None, **options):
        flags = [*flags, optimization] if optimization else flags
        return Built(toolchain, *tvsim.export_c(system, tmp_path, **options), compiler=compiler, flags=flags)

    return build
