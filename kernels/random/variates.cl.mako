## Variates as functions of random bits, one per lane.
##
## Each is built from operations that every device rounds alike. `vbits` is as wide as a real.
<%namespace import="horner" file="/runtime/defs.mako"/>
${include("primitives/exp")}
${include("primitives/log")}
${include("primitives/roots")}
${include("runtime/lanes")}
<%
    import math
    single = real == "float"
    terms = range(5 if single else 9)
    sine = [(-1) ** k / math.factorial(2 * k + 1) for k in terms]
    cosine = [(-1) ** k / math.factorial(2 * k) for k in terms]
    # (log(1 + t) - t + t^2 / 2 - t^3 / 3) / (3 t^4)
    remainder = [-((-1) ** k) / (3 * k + 12) for k in range(4 if single else 9)]
%>
% if not single:
// For a whole number below 2^53. AVX2 would convert it lane by lane, so its halves go into two mantissas.
INLINE vdouble to_double(vulong x)
{
% if lanes > 1:
    return (as_vdouble(x >> 32 | as_ulong(0x1p84)) - (0x1p84 + 0x1p52)) + as_vdouble((x & 0xffffffffUL) | as_ulong(0x1p52));
% else:
    return x;
% endif
}

% endif
// In [0, 1), and exact, so that nothing rounds up to 1.
INLINE vreal uniform(vbits random)
{
% if single:
    return TO(float, as_vint(random >> 8)) * 0x1p-24f;
% else:
    return to_double(random >> 11) * 0x1p-53;
% endif
}

// The uniform under the logarithm is odd, so never 0. Subtracting from 0 avoids -0.
INLINE vreal exponential_variate(vbits random)
{
% if single:
    return 0 - log_scaled(TO(float, as_vint(random >> 1 | 1)), -31);
% else:
    return 0 - logarithm(to_double(random >> 11 | 1), -53);
% endif
}

// The uniform in (0, 1] whose logarithm `exponential_variate` takes. That scales it in the exponent, for free.
INLINE vreal positive_uniform(vbits random)
{
    return ${"TO(float, as_vint(random >> 1 | 1)) * 0x1p-31f" if single else "to_double(random >> 11 | 1) * 0x1p-53"};
}

// A uniform point on a circle. Two bits choose its quarter.
INLINE void point_on_circle(vreal radius, vbits for_angle, vreal *first, vreal *second)
{
% if single:
    const vreal angle = TO(float, as_vint((for_angle & ~3u) | 2)) * ${literal(math.pi / 2**33, real)};
% else:
    const vreal angle = (as_vreal(for_angle >> 12 | 0x3ff0000000000000UL) - 1.5 + 0x1p-53) * ${literal(math.pi / 2, real)};
% endif
    const vreal square = angle * angle;
    const vreal sine = angle * (${horner("square", sine, real)});
    const vreal cosine = ${horner("square", cosine, real)};
    const vreal signed_radius = as_vreal(as_vbits(radius) ^ for_angle << (8 * sizeof(bits) - 1));
    const vmask swap = (for_angle & 2) == 0;
    *first = signed_radius * (swap ? sine : cosine);
    *second = signed_radius * (swap ? cosine : sine);
}

INLINE vreal normal_radius(vbits random) { return square_root(2 * exponential_variate(random)); }

// Two independent standard normals, after Box and Muller.
INLINE void normal_pair(vbits for_radius, vbits for_angle, vreal *first, vreal *second)
{
    point_on_circle(normal_radius(for_radius), for_angle, first, second);
}

// A gamma variate is value * exp(-penalty). The penalty is 0 from shape 1 up.
typedef struct {
    vreal value, penalty;
    vmask accepted;
    bool boosted;  // whether any lane has a penalty
} Gamma;

// One proposal of Marsaglia and Tsang (2000), from a normal x and a positive uniform u.
INLINE Gamma propose_gamma(vreal shape, vreal x, vreal u)
{
    const vmask small = shape < 1;
    const vreal d = shape + (small ? (vreal)${literal(2 / 3, real)} : (vreal)${literal(-1 / 3, real)});
    const vreal t = x * (inverse_root(d) * ${literal(1 / 3, real)}), s = 1 + t, q = x * t * (x * t);
    const vmask near = t * t < ${literal(2.0 ** (-8 if single else -12), real)};
    Gamma g;
    g.value = near ? fma_real(d * t, fma_real(t, 3 + t, 3), d) : d * (s * s * s);
    g.penalty = 0;
% if lanes > 1:
    // It is accepted if -log u exceeds q E[1 / (1 + t V)] / 12, where V is Beta(4, 1). That mean is at least
    // 1 / (1 + 0.8 t) by Jensen's inequality, and at most (1 + 0.2 t) / (1 + t) by the chord. And -log u is
    // between 1 - u and (1 - u) / u. These bounds decide most vectors. Their margin of 3% is nine times
    // the error of the test below, so they decide as it would.
    // Each comparison is the sign of a difference, since a compiler would pack and unpack wide masks.
    const vreal rest = 1 - u;
    const vbits above = as_vbits(q * fma_real(t, ${literal(1.03 * 0.2 / 12, real)}, ${literal(1.03 / 12, real)}) - rest * s);
    const vbits below = as_vbits(rest * fma_real(t, ${literal(1.03 * 0.8 * 12, real)}, ${literal(1.03 * 12, real)}) - q * u);
    g.accepted = as_vmask(above & as_vbits(0 - s)) >> (8 * sizeof(bits) - 1);
    g.boosted = false;
    if (!any_real(as_vmask(as_vbits(shape - 1) | ~(above | below)))) return g;
% endif
    // The log of the chance to accept, x^2 / 2 + d - d v + d log v, cancels for small t.
    const vreal e = 0 - logarithm(u, 0), r = s - 1;
    const vreal series = fma_real(q, ${horner("t", remainder, real)}, e);
    const vreal direct = fma_real(3 * d, fma_real(r, ${horner("r", [-1, 1 / 2, -1 / 3], real)}, logarithm(s, 0)), e);
    const vreal excess = near ? series : direct;
    g.accepted = (s > 0) & (excess > 0);
    // Exponentials have no memory, so once accepted the excess is a fresh one: it serves as the
    // -log u of Gamma(shape) = Gamma(shape + 1) u^(1 / shape).
    g.boosted = any_real(small);
    if (g.boosted) {
        const vreal least = as_${real}(HIDDEN), penalty = excess * reciprocal(MAX(shape, least));
        g.penalty = small ? (shape > 0 ? penalty : (vreal)INFINITY) : (vreal)0;
    }
    return g;
}

INLINE vreal gamma_value(Gamma g) { return g.boosted ? g.value * exponential(-MAX(g.penalty, (vreal)0)) : g.value; }

INLINE vreal gamma_log(Gamma g) { return logarithm(g.value, 0) - g.penalty; }

// a / (a + b). Taking out the lesser penalty keeps one term from underflow, and halving from overflow.
INLINE vreal gamma_share(Gamma a, Gamma b)
{
    const vreal common = MIN(a.penalty, b.penalty);
    a.penalty -= common;
    b.penalty -= common;
    const vreal first = gamma_value(a) * (real)0.125f, second = gamma_value(b) * (real)0.125f;
    const vreal lesser = MIN(first, second) * reciprocal(first + second);
    return first < second ? lesser : 1 - lesser;
}
