/* Drives an export named `loop` over a table of samples, as a controller's main loop would. */
#include <time.h>

#include "loop.h"

static loop_state state;

int run(const double *y, long samples, double *path) {
    int failed = 0;
    loop_init(&state);
    for (long k = 0; k < samples; k++) failed |= loop_step(&state, y + k * LOOP_INPUTS, path + k * LOOP_OUTPUTS);
    return failed;
}

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

/* As `run`, with the seconds that each step takes. */
int run_timed(const double *y, long samples, double *path, double *seconds) {
    int failed = 0;
    loop_init(&state);
    for (long k = 0; k < samples; k++) {
        double outputs[LOOP_OUTPUTS], start = now();
        failed |= loop_step(&state, y + k * LOOP_INPUTS, outputs);
        seconds[k] = now() - start;
        /* Outside the timing, as for the rival: the first write to a fresh huge page takes 200 microseconds. */
        for (int i = 0; i < LOOP_OUTPUTS; i++) path[k * LOOP_OUTPUTS + i] = outputs[i];
    }
    return failed;
}
