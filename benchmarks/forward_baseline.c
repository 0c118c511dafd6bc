/* The forward recursion for the normal block with a Yao prior, written for a vectorising compiler.
 * Terms that depend only on the block length are tabulated, in reverse so that they load in order. */
#include <math.h>
#include <stdlib.h>

double log_evidence(const double *y, int n, double loc, double kappa, double shape, double scale,
                    double p) {
    double *memory = calloc(8 * (size_t)(n + 1), sizeof(double));
    double *restrict forward = memory, *restrict mean = forward + n + 1;
    double *restrict squares = mean + n + 1, *restrict term = squares + n + 1;
    double *restrict constant = term + n + 1, *restrict reciprocal = constant + n + 1;
    double *restrict shrink = reciprocal + n + 1, *restrict power = shrink + n + 1;
    for (int length = 1; length <= n; length++) {
        int i = n - length;
        power[i] = shape + 0.5 * length;
        reciprocal[i] = 1.0 / length;
        shrink[i] = 0.5 * kappa * length / (kappa + length);
        constant[i] = lgamma(power[i]) - lgamma(shape) + shape * log(scale) +
                      0.5 * log(kappa / (kappa + length)) - 0.5 * length * log(2 * M_PI) +
                      (length - 1) * log1p(-p) + log(p);
    }
    for (int end = 1; end <= n; end++) {
        const int offset = n - end;
        const double value = y[end - 1];
        double largest = -1e300, total = 0;
#pragma omp simd reduction(max : largest)
        for (int start = 0; start < end; start++) {
            double step = value - mean[start];
            mean[start] += step * reciprocal[offset + start];
            squares[start] += step * (value - mean[start]);
            double gap = mean[start] - loc;
            double spread = scale + 0.5 * squares[start] + shrink[offset + start] * gap * gap;
            term[start] = forward[start] + constant[offset + start] -
                          power[offset + start] * log(spread);
            largest = fmax(largest, term[start]);
        }
        /* The floor keeps the vector exp off its slow path for underflow. */
#pragma omp simd reduction(+ : total)
        for (int start = 0; start < end; start++) total += exp(fmax(term[start] - largest, -700));
        forward[end] = largest + log(total);
    }
    double result = forward[n] - log(p);
    free(memory);
    return result;
}
