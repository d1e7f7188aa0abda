/* The ride-hailing filters in C, with n fixed when compiling and extrapolation of order 2. */
#include <math.h>
#include <string.h>

#define N 5
#define EACH(i) for (int i = 0; i < N; i++)
typedef double Matrix[N][N];
typedef struct { double varsigma, alpha, beta; int P, C; } Settings;

static inline void identity(Matrix A) { EACH(i) EACH(j) A[i][j] = i == j; }

/* Gradient steps from x, in place. J, if given, becomes their Jacobian. */
static inline void descend(double *x, const double *y, int steps, double size, double varsigma, Matrix J) {
    const double diagonal = 1 + 2 * varsigma * N, shift = log(0.02);
    if (J) identity(J);
    while (steps--) {
        double total = 0, rise[N];
        EACH(i) { total += x[i]; rise[i] = 1 / (1 + exp(-x[i] - shift)); }
        EACH(i) x[i] -= size * (diagonal * x[i] - 2 * varsigma * total - y[i] + rise[i]);
        if (!J) continue;
        double sums[N] = {0};
        EACH(i) EACH(j) sums[j] += J[i][j];
        EACH(i) EACH(j) J[i][j] -= size * ((diagonal + rise[i] * (1 - rise[i])) * J[i][j] - 2 * varsigma * sums[j]);
    }
}

static inline void extrapolate(const double *y, long k, double *forecast) {
    EACH(i) forecast[i] = k > 1 ? 2 * y[(k - 1) * N + i] - y[(k - 2) * N + i] : y[i];
}

static inline void times(Matrix A, Matrix B, Matrix out) {
    memset(out, 0, sizeof(Matrix));
    EACH(i) EACH(k) EACH(j) out[i][j] += A[i][k] * B[k][j];
}

/* out = A Bᵀ + base */
static inline void times_transposed(Matrix A, Matrix B, Matrix base, Matrix out) {
    EACH(i) EACH(j) {
        double sum = base ? base[i][j] : 0;
        EACH(k) sum += A[i][k] * B[j][k];
        out[i][j] = sum;
    }
}

/* B becomes A⁻¹B, for a positive definite A, which is overwritten. */
static inline void solve(Matrix A, Matrix B) {
    EACH(p) {
        double scale = 1 / A[p][p];
        EACH(j) { A[p][j] *= scale; B[p][j] *= scale; }
        EACH(i) if (i != p) {
            double factor = A[i][p];
            EACH(j) { A[i][j] -= factor * A[p][j]; B[i][j] -= factor * B[p][j]; }
        }
    }
}

void prediction_correction(const Settings *s, const double *y, long samples, double *path) {
    double x[N] = {0}, forecast[N];
    for (long k = 0; k < samples; k++) {
        extrapolate(y, k, forecast);
        descend(x, forecast, k ? s->P : 0, s->alpha, s->varsigma, 0);
        descend(x, y + k * N, s->C, s->beta, s->varsigma, 0);
        memcpy(path + k * N, x, sizeof x);
    }
}

void ekf(const Settings *s, const double *y, long samples, double *path, Matrix Q, Matrix R) {
    double x[N] = {0}, u[N], forecast[N];
    Matrix S, F, H, K, rest, seen, left, right;
    identity(S);
    for (long k = 0; k < samples; k++) {
        if (k) {
            extrapolate(y, k, forecast);
            descend(x, forecast, s->P, s->alpha, s->varsigma, F);
            times(F, S, left);
            times_transposed(left, F, Q, S);
        }
        memcpy(u, x, sizeof x);
        descend(u, y + k * N, s->C, s->beta, s->varsigma, H);
        EACH(i) { u[i] -= x[i]; EACH(j) H[i][j] = (i == j) - H[i][j]; }
        times(H, S, seen);
        times_transposed(seen, H, R, left);
        solve(left, seen);
        EACH(i) EACH(j) K[i][j] = seen[j][i];
        EACH(i) EACH(j) x[i] += K[i][j] * u[j];
        times(K, H, rest);
        EACH(i) EACH(j) rest[i][j] = (i == j) - rest[i][j];
        times(K, R, left);
        times_transposed(left, K, 0, right);
        times(rest, S, left);
        times_transposed(left, rest, right, seen);
        EACH(i) EACH(j) S[i][j] = (seen[i][j] + seen[j][i]) / 2;
        memcpy(path + k * N, x, sizeof x);
    }
}
