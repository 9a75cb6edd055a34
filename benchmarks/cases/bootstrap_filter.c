/* The bootstrap filter of bootstrap_filter.py as a plain loop, as a yardstick.
   Noise is SplitMix64 (Steele, Lea & Flood 2014) through Marsaglia's polar method. */
#include <stdint.h>
#include <stdlib.h>
#include <tgmath.h>

static inline double uniform(uint64_t *state) {
    uint64_t z = *state += 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return ((z ^ z >> 31) >> 11) * 0x1p-53;
}

/* Fills an even number of cells. */
static void normals(uint64_t *state, REAL *out, int count) {
    for (int i = 0; i < count; i += 2) {
        REAL u, v, s;
        do {
            u = 2 * uniform(state) - 1, v = 2 * uniform(state) - 1, s = u * u + v * v;
        } while (s >= 1 || s == 0);
        s = sqrt(-2 * log(s) / s);
        out[i] = u * s, out[i + 1] = v * s;
    }
}

double log_likelihood(const double *y, int rows, int count, const double *model, uint64_t state) {
    const REAL a = model[0], b = model[1], sigma = model[2];
    REAL *memory = malloc(4 * (count + 1) * sizeof(REAL));
    REAL *x = memory, *parent = x + count + 1, *noise = parent + count + 1, *w = noise + count + 1;
    double total = 0;
    for (int t = 0; t < rows; t++) {
        normals(&state, noise, count);
        if (t == 0)
            for (int i = 0; i < count; i++) x[i] = model[3] + model[4] * noise[i];
        else
            for (int i = 0; i < count; i++)
                x[i] = parent[i] + a + b * exp(parent[i]) + sigma * noise[i];

        const REAL seen = y[t];
        REAL peak = -1e30;
        for (int i = 0; i < count; i++) w[i] = seen * x[i] - exp(x[i]), peak = fmax(peak, w[i]);
        double sum = 0;
        for (int i = 0; i < count; i++) sum += w[i] = exp(w[i] - peak);
        total += peak + log(sum / count) - lgamma(y[t] + 1);

        double step = sum / count, point = step * uniform(&state), end = w[0];
        for (int i = 0, j = 0; i < count; i++, point += step) {
            while (end < point && j < count - 1) end += w[++j];
            parent[i] = x[j];
        }
    }
    free(memory);
    return total;
}
