// The same methods as hand-written CUDA kernels, each specialised to its model, with a path in each
// thread. The noise is Philox4x32-10 (Salmon et al., 2011) with the Box-Muller transform. None of
// its bits is wasted, and all float32 maths is the hardware's. REAL is float or double.
typedef REAL real;

__device__ __forceinline__ uint4 philox(unsigned path, unsigned stream, unsigned count) {
    uint4 x = make_uint4(count, stream, path, 0);
    unsigned k0 = 0x243F6A88, k1 = 0x85A308D3;
#pragma unroll
    for (int round = 0; round < 10; round++) {
        unsigned long long a = 0xD2511F53ull * x.x, b = 0xCD9E8D57ull * x.z;
        x = make_uint4(unsigned(b >> 32) ^ x.y ^ k0, b, unsigned(a >> 32) ^ x.w ^ k1, a);
        k0 += 0x9E3779B9, k1 += 0xBB67AE85;
    }
    return x;
}

__device__ __forceinline__ float uniform(unsigned x) { return x * 2.3283064e-10f + 1.1641532e-10f; }

__device__ __forceinline__ void normals(unsigned a, unsigned b, float* z) {
    float radius = sqrtf(-2 * __logf(uniform(a))), angle = 6.2831853f * uniform(b);
    z[0] = radius * __cosf(angle), z[1] = radius * __sinf(angle);
}

// The time, the regime and the next switch. `p` holds a row of `regimes` values for each parameter.
struct Chain {
    const real *generator, *p;
    int regimes, regime;
    unsigned path, events;
    real t, t1, h_max, next;

    __device__ real param(int row) const { return p[row * regimes + regime]; }
    __device__ real rate(int to) const { return generator[regime * regimes + to]; }
    __device__ uint4 draw() { return philox(path, 1, events++); }
    __device__ void hold(unsigned bits) { next = fmin(t + __logf(uniform(bits)) / rate(regime), t1); }
    __device__ void leave(uint4 bits) {
        real u = -rate(regime) * uniform(bits.x);
        int to = regime;
        for (int j = 0; j < regimes; j++)
            if (j != regime && u >= 0) u -= rate(j), to = j;
        regime = to;
        hold(bits.y);
    }
};

// Milstein's scheme on the paper's mesh with k = 10 and rho = 15, and its implicit backstop.
struct Telomere : Chain {
    enum { NOISES = 1 };
    real y, c, a;

    __device__ void start(const real* y0) { y = y0[0], enter(); }
    __device__ void enter() { c = param(0), a = param(1); }
    __device__ void step(const float* z) {
        real h_min = h_max * real(1. / 15);
        real rule = h_max * fminf(fmaxf(__powf(fabsf(y), -0.1f), 1.f / 15), 1);
        real end = fmin(t + rule, next), h = end - t, square = a * y * y, zz = z[0];
        real known = y + sqrt(square * y * h * real(1. / 3)) * zz +
                     h * (square * real(0.25) * (zz * zz - 1) - c);
        y = known - h * square * real(0.5), t = end;
        if (h <= h_min) y = 2 * known / (1 + sqrt(1 + 2 * h * a * known));
        if (t >= next) leave(draw()), enter();
    }
    __device__ void write(real* out) { out[path] = y; }
};

// Euler's scheme with full truncation.
struct Heston : Chain {
    enum { NOISES = 2 };
    real price, v, mu, kappa, theta, sigma, rho, other;

    __device__ void start(const real* y0) { price = y0[0], v = y0[1], enter(); }
    __device__ void enter() {
        mu = param(0), kappa = param(1), theta = param(2), sigma = param(3), rho = param(4);
        other = sqrt(1 - rho * rho);
    }
    __device__ void step(const float* z) {
        real end = fmin(t + h_max, next), h = end - t, kept = fmax(v, real(0)), root = sqrt(kept * h);
        price *= 1 + mu * h + root * (rho * z[0] + other * z[1]);
        v += kappa * (theta - kept) * h + sigma * root * z[0], t = end;
        if (t >= next) leave(draw()), enter();
    }
    __device__ void write(real* out) { out[2 * path] = price, out[2 * path + 1] = fmax(v, real(0)); }
};

// Milstein's scheme, landing on every jump.
struct Merton : Chain {
    enum { NOISES = 1 };
    real y, mu, sigma, event;

    __device__ void start(const real* y0) { y = y0[0], enter(draw().x); }
    __device__ void enter(unsigned bits) {
        mu = param(0), sigma = param(1), event = fmin(t - __logf(uniform(bits)) / param(2), next);
    }
    __device__ void step(const float* z) {
        real end = fmin(t + h_max, event), h = end - t, u = sigma * sqrt(h) * z[0];
        y *= 1 + mu * h + u + (u * u - sigma * sigma * h) * real(0.5), t = end;
        if (t >= event) {
            uint4 bits = draw();
            float size[2];
            if (t >= next) leave(bits);
            else normals(bits.x, bits.y, size), y *= __expf(param(3) + param(4) * size[0]);
            enter(bits.z);
        }
    }
    __device__ void write(real* out) { out[path] = y; }
};

extern "C" __global__ void paths(
    real* out, unsigned n, const real* y0, real t1, real h_max, const real* generator, int regimes,
    const real* p
) {
    MODEL x;
    if ((x.path = blockIdx.x * blockDim.x + threadIdx.x) >= n) return;
    x.generator = generator, x.p = p, x.regimes = regimes, x.t1 = t1, x.h_max = h_max;
    x.regime = x.events = x.t = 0;
    x.hold(x.draw().x);
    x.start(y0);
    for (unsigned count = 0; x.t < t1; count++) {
        uint4 bits = philox(x.path, 0, count);
        float z[4];
        normals(bits.x, bits.y, z), normals(bits.z, bits.w, z + 2);
#pragma unroll
        for (int i = 0; i < 4; i += MODEL::NOISES)
            if (x.t < t1) x.step(z + i);
    }
    x.write(out);
}
