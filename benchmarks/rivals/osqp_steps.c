/* Drives OSQP's generated code over a table of programs, and keeps the first entries of each solution. */
#include "osqp.h"
#include "workspace.h"

int run(const double *g, const double *lower, const double *upper, double *moves, long samples, long inputs) {
    OSQPInt rows, entries, failed = 0;
    osqp_get_dimensions(&solver, &rows, &entries);
    for (long k = 0; k < samples; k++) {
        failed |= osqp_update_data_vec(&solver, g + k * entries, lower + k * rows, upper + k * rows);
        failed |= osqp_solve(&solver) || solver.info->status_val != OSQP_SOLVED;
        for (long i = 0; i < inputs; i++) moves[k * inputs + i] = solver.solution->x[i];
    }
    return failed != 0;
}
