## The generators and samplers as plain functions, for other people's kernels.
## The host puts every name that does not begin with clr_ out of their way.
##
## Options: generator. It needs one lane.
${include(f"random/{generator}")}
${include("random/variates")}
${include("random/bounded")}
${include("random/counts")}

// `states` is the array from device_streams(n): rows of n words, and i < n picks the stream.
% if generator == "xorwow":
typedef Xorwow clr_stream;

INLINE clr_stream clr_load(global const uint *states, size_t n, size_t i) { return load_xorwow(states + i, n); }

INLINE void clr_store(global uint *states, size_t n, size_t i, clr_stream s) { store_xorwow(states + i, n, s); }

INLINE uint clr_random_raw(clr_stream *s) { return xorwow(s); }
% else:
typedef struct {
    ulong key, low, high;  // the counter of the next block
    uint unread;           // words of the last block
    Block block;
} clr_stream;

INLINE clr_stream clr_load(global const uint *states, size_t n, size_t i)
{
    global const uint *p = states + i;
    clr_stream s = {upsample(p[n], p[0]), upsample(p[3 * n], p[2 * n]), upsample(p[5 * n], p[4 * n]), p[6 * n], {0, 0}};
    if (s.unread) s.block = philox(s.key, s.low - 1, s.high);
    return s;
}

INLINE void clr_store(global uint *states, size_t n, size_t i, clr_stream s)
{
    states[2 * n + i] = s.low;
    states[3 * n + i] = s.low >> 32;
    states[6 * n + i] = s.unread;
}

INLINE uint clr_random_raw(clr_stream *s)
{
    if (s->unread == 0) {
        s->block = philox(s->key, s->low++, s->high);
        s->unread = 4;
    }
    const uint k = 4 - s->unread--;
    return (k < 2 ? s->block.first : s->block.second) >> (k % 2 * 32);
}
% endif

INLINE ulong next_pair(clr_stream *s)
{
    const ulong low = clr_random_raw(s);
    return low | (ulong)clr_random_raw(s) << 32;
}

INLINE bits next_bits(clr_stream *s) { return ${"clr_random_raw" if real == "float" else "next_pair"}(s); }

INLINE real clr_random(clr_stream *s) { return uniform(next_bits(s)); }

INLINE real clr_standard_exponential(clr_stream *s) { return exponential_variate(next_bits(s)); }

INLINE real clr_standard_normal(clr_stream *s)
{
    const bits for_radius = next_bits(s);
    real x, unused;
    normal_pair(for_radius, next_bits(s), &x, &unused);
    return x;
}

// In [low, high), or low if that is empty.
INLINE long clr_integers(clr_stream *s, long low, long high)
{
    if (high <= low) return low;
    long accepted;
    ulong x;
    do x = propose_integer(next_pair(s), (ulong)high - low - 1, &accepted);
    while (!accepted);
    return low + x;
}

INLINE bool is_shape(real x) { return x >= 0 && x < INFINITY; }

INLINE Gamma next_gamma(clr_stream *s, real shape)
{
    Gamma g;
    do {
        const real x = clr_standard_normal(s);
        g = propose_gamma(shape, x, positive_uniform(next_bits(s)));
    } while (!g.accepted);
    return g;
}

// These give NaN for a parameter that is negative, NaN or infinite.
INLINE real clr_standard_gamma(clr_stream *s, real shape) { return is_shape(shape) ? gamma_value(next_gamma(s, shape)) : NAN; }

INLINE real clr_loggamma(clr_stream *s, real shape) { return is_shape(shape) ? gamma_log(next_gamma(s, shape)) : NAN; }

INLINE real clr_beta(clr_stream *s, real a, real b)
{
    if (!is_shape(a) || !is_shape(b) || a == 0 || b == 0) return NAN;
    const Gamma first = next_gamma(s, a);
    return gamma_share(first, next_gamma(s, b));
}

INLINE real next_tail(clr_stream *s)
{
    const uint high = clr_random_raw(s);
    return tail_of(high, clr_random_raw(s));
}

// These give -1 for a parameter that is out of range, or a mean of 2^62 or more.
INLINE long clr_poisson(clr_stream *s, real mean)
{
    const real tail = next_tail(s);
    return mean >= 0 && mean < 0x1p62f ? (long)count_quantile(poisson_distribution(mean), tail) : -1;
}

INLINE long clr_binomial(clr_stream *s, long n, real p)
{
    if (!(n >= 0 && p >= 0 && p <= 1)) return -1;
    const long k = count_quantile(binomial_distribution(n, MIN(p, 1 - p)), next_tail(s));
    return p > 1 - p ? n - k : k;
}

INLINE long clr_negative_binomial(clr_stream *s, real n, real p)
{
    if (!(n > 0 && p >= power_of_two(1 - BIAS) && p <= 1)) return -1;
    return clr_poisson(s, clr_standard_gamma(s, n) * ((1 - p) / p));
}
