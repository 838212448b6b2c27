/* The matrices of a parametric unit, for the values of its parameters.
 *
 * Of the NZ unknowns, the first NX are states and the others algebraic. model.h gives the equations
 * LEFT (x', z) = RIGHT (x, u) side by side in EQUATIONS, and y = OUTPUTS (x, z, u). Each is a stack
 * of NT + 1 matrices: that of the middle values, and then one term for each coefficient in THETA,
 * which are formulas in the parameters p.
 */
enum { WIDTH = NZ + NX + NU };

typedef struct {
    double p[NP], A[NX * NX], B[NX * NU], C[NY * NX], D[NY * NU], work[NZ][WIDTH];
} Matrices;

static double entry(const double *stack, size_t size, size_t place, const double *theta) {
    double sum = stack[place];
    for (int k = 0; k < NT; k++) sum += (theta[k] - MIDDLE[k]) * stack[(k + 1) * size + place];
    return sum;
}

/* Gauss-Jordan elimination with row exchanges. It returns 0 if the equations are singular. */
static int assemble(Matrices *m) {
    double(*w)[WIDTH] = m->work;
    const double *p = m->p, theta[NT] = {THETA};
    for (int i = 0; i < NZ; i++)
        for (int j = 0; j < WIDTH; j++) w[i][j] = entry(EQUATIONS, NZ * WIDTH, i * WIDTH + j, theta);
    for (int k = 0; k < NZ; k++) {
        int best = k;
        for (int i = k + 1; i < NZ; i++)
            if (fabs(w[i][k]) > fabs(w[best][k])) best = i;
        double pivot = w[best][k];
        if (!(fabs(pivot) > 0)) return 0;
        for (int j = k; j < WIDTH; j++) {
            double scaled = w[best][j] / pivot;
            w[best][j] = w[k][j], w[k][j] = scaled;
        }
        for (int i = 0; i < NZ; i++)
            for (int j = WIDTH - 1; i != k && j >= k; j--) w[i][j] -= w[i][k] * w[k][j];
    }
    for (int j = 0; j < NX + NU; j++) {
        for (int i = 0; i < NX; i++)
            *(j < NX ? &m->A[i * NX + j] : &m->B[i * NU + j - NX]) = w[i][NZ + j];
        for (int i = 0; i < NY; i++) {
            size_t size = NY * (NZ + NU), row = i * (NZ + NU);
            double sum = entry(OUTPUTS, size, row + (j < NX ? j : NZ + j - NX), theta);
            for (int k = NX; k < NZ; k++) sum += entry(OUTPUTS, size, row + k, theta) * w[k][NZ + j];
            *(j < NX ? &m->C[i * NX + j] : &m->D[i * NU + j - NX]) = sum;
        }
    }
    return 1;
}
