## The log densities of snippets. They are -inf outside the support, and NaN for a bad parameter.
##
## Most are built from Poisson probabilities of real counts, after Loader (2000). That avoids the
## differences of large log-gammas, which in float32 lose everything at counts of a million.
${include("smc/mathematics")}
${include("primitives/roots")}

INLINE bool is_count(real k) { return (k >= 0) & (k < INFINITY) & (nearest_whole(k) == k); }
INLINE bool is_positive(real x) { return (x > 0) & (x < INFINITY); }
INLINE bool is_chance(real p) { return (p >= 0) & (p <= 1); }

INLINE real density_or(bool valid, real x, bool supported, real value)
{
    return valid & (x == x) ? (supported ? value : -INFINITY) : NAN;
}

// For any finite k >= 0 and any mean >= 0.
INLINE real poisson_term(real k, real mean)
{
    // The deviance divides by the mean, so it takes one that is not too small.
    const real raised = MAX(mean, (k + 1) * 0x1p-60f), log_raised = logarithm(raised, 0);
    const real value = -poisson_deviance(k, k - raised + 1, 1 / raised) - (real)0.5f * log_raised - HALF_LOG_TWO_PI;
    const real lowered = mean < raised ? value + k * (clr_log(mean) - log_raised) + raised : value;
    return k == 0 ? -mean : mean < INFINITY ? lowered : -INFINITY;
}

// For k successes and m failures, with chances p and q that sum to 1.
INLINE real binomial_term(real k, real m, real p, real q)
{
    const real n = k + m;
    return poisson_term(k, n * p) + poisson_term(m, n * q) - poisson_term(n, n);
}

INLINE real clr_log_poisson(real k, real mean) { return density_or(mean >= 0, k, is_count(k), poisson_term(k, mean)); }

INLINE real clr_log_binomial(real k, real n, real p)
{
    const real value = (k == 0) & (p < 1) ? n * log_one_plus(-p) : k == n ? (n > 0 ? n * clr_log(p) : 0) : binomial_term(k, n - k, p, 1 - p);
    return density_or(is_count(n) & is_chance(p), k, is_count(k) & (k <= n), value);
}

INLINE real clr_log_bernoulli(real k, real p)
{
    return density_or(is_chance(p), k, (k == 0) | (k == 1), k == 1 ? clr_log(p) : clr_log1p(-p));
}

INLINE real negative_binomial_term(real k, real n, real p, real q)
{
    return (k == 0) & (q == 0) ? 0 : binomial_term(n, k, p, q) - log_one_plus(k / n);
}

INLINE real clr_log_negative_binomial(real k, real n, real p)
{
    return density_or(is_positive(n) & (p > 0) & (p <= 1), k, is_count(k), negative_binomial_term(k, n, p, 1 - p));
}

INLINE real clr_log_negative_binomial_mean(real k, real mean, real size)
{
    const real value = negative_binomial_term(k, size, size / (size + mean), mean / (size + mean));
    return density_or(is_positive(size) & (mean >= 0), k, is_count(k) & (mean < INFINITY), value);
}

// What a density that goes as x^(shape - 1) is at 0, given its value if the shape is 1.
INLINE real at_edge(real shape, real flat) { return shape < 1 ? INFINITY : shape > 1 ? -INFINITY : flat; }

INLINE real clr_log_gamma_density(real x, real shape, real scale)
{
    const real value = poisson_term(shape, x / scale) + clr_log(shape) - clr_log(x);
    return density_or(is_positive(shape) & is_positive(scale), x, (x >= 0) & (x < INFINITY), x == 0 ? at_edge(shape, -clr_log(scale)) : value);
}

INLINE real clr_log_beta_density(real x, real a, real b)
{
    const real inside = binomial_term(a, b, x, 1 - x) + clr_log(a / (a + b) * b) - clr_log(x * (1 - x));
    const real value = x == 0 ? at_edge(a, clr_log(b)) : x == 1 ? at_edge(b, clr_log(a)) : inside;
    return density_or(is_positive(a) & is_positive(b), x, is_chance(x), value);
}

INLINE real clr_log_normal(real x, real mean, real sd)
{
    const real log_sd = clr_log(sd), z = (x - mean) * reciprocal(sd);
    return (real)-0.5f * z * z - (log_sd + HALF_LOG_TWO_PI);
}

INLINE real clr_log_lognormal(real x, real mean, real sigma)
{
    const real log_x = clr_log(x);
    return density_or(is_positive(sigma), x, is_positive(x), clr_log_normal(log_x, mean, sigma) - log_x);
}

INLINE real clr_log_student_t(real x, real df, real mean, real scale)
{
    // lgamma(h + 1/2) - lgamma(h) - log(h) / 2, by Stirling's formula at h + 1 and a step back.
    const real h = df / 2, z = (x - mean) / scale;
    const real ratio = (h + 1) * log_one_plus((real)0.5f / (h + 1)) - (real)0.5f + stirling_error(h + (real)1.5f)
        - stirling_error(h + 1) + (real)0.5f * log_one_plus(1 / h) - log_one_plus((real)0.5f / h);
    const real value = ratio - HALF_LOG_TWO_PI - clr_log(scale) - (h + (real)0.5f) * clr_log1p(z * z / df);
    return density_or(is_positive(df) & is_positive(scale), x, true, value);
}

INLINE real clr_log_uniform(real x, real low, real high)
{
    return density_or(low < high, x, (x >= low) & (x <= high), -clr_log(high - low));
}
