// The functions of snippets, written as snippets are. The compiler inlines them into the model, so
// whatever in them is the same for all particles is computed once.
//
// A name that ends in __N is called without that ending, with N arguments. Static ones are private.
//
//   clr_require(holds, value, "name", "demand")   reports a fault at the user's call, unless `holds` is true
//   clr_reserve(n)                                reserves n counters of random numbers for that call, and returns the first
//   clr_draw_NAME(count, ...)                     the variate of a counter: word, uniform, exponential, normal,
//                                                 tail or gamma, as in random/numbered.cl.mako
//
// Every particle reserves alike, whatever it goes on to draw, so that a strip shares its Philox blocks.

// Each of these is false for an infinity or a NaN.
static bool is_nonnegative(real x) { return (x >= 0) & (x < INFINITY); }
static bool is_positive(real x) { return (x > 0) & (x < INFINITY); }
static bool is_count(real k) { return is_nonnegative(k) & (rint(k) == k); }
static bool is_probability(real p) { return (p >= 0) & (p <= 1); }

// Mathematics

real ceil(real x) { return -floor(-x); }
real trunc(real x) { return copysign(floor(fabs(x)), x); }

// Ties go away from zero.
real round(real x)
{
    const real size = fabs(x), whole = floor(size);
    return copysign(size - whole >= 0.5 ? whole + 1 : whole, x);
}

real tanh(real x)
{
    const real e = expm1(2 * fmin(fabs(x), 20));
    return x == x ? copysign(e / (e + 2), x) : x;
}

real hypot(real a, real b)
{
    const real larger = fmax(fabs(a), fabs(b)), step = sizeof(real) == 4 ? 0x1p32 : 0x1p250;
    const real cube = step * step * step;
    const real scale = larger * 16 > step * step ? 1 / cube : larger * (step * step) < 16 ? cube : 1;
    return larger == INFINITY ? larger : sqrt((a * scale) * (a * scale) + (b * scale) * (b * scale)) / scale;
}

// Whole powers come by squaring, so they are exact where the result is.
real pow(real x, real y)
{
    const bool whole = rint(y) == y;
    real power = 1;
    if (whole & (fabs(y) < 32)) {
        real square = x;
        const int exponent = (int)fabs(y);
        for (int bit = 1; bit < 32; bit *= 2) {
            if (bit > exponent) break;
            if (exponent & bit) power *= square;
            square *= square;
        }
        if (y < 0) power = 1 / power;
    } else if (whole) {
        power = clr_whole_power(x, y);
    } else {
        const real size = exp(y * log(fabs(x)));
        power = (x < 0) & (x > -INFINITY) ? NAN : x == 1 ? 1 : size;
    }
    return power;
}

real lgamma(real x)
{
    // Below 1 it takes a step of the recurrence, and below 0 also the reflection.
    const real size = fabs(x), z = size < 1 ? size + 1 : size;
    const real stirling = (z - 0.5) * log(z) - z + 0.9189385332046727 + clr_stirling_error(z);
    real value = (z == 1) | (z == 2) ? 0 : stirling;
    if (size < 1) value -= log(size);
    if (x < 0) value = 1.1447298858494002 - log(fabs(size * sin(3.141592653589793 * (x - rint(x))))) - value;
    return size == INFINITY ? size : value;
}

real expit(real x)
{
    const real small = exp(-fabs(x));
    return (x < 0 ? small : 1) / (1 + small);
}

// It uses log1p, since near p = 1/2 the quotient p / (1 - p) would round away its distance from 1.
real logit(real p) { return copysign(log1p(fabs(2 * p - 1) / (p < 0.5 ? p + 0 : 1 - p)), p - 0.5); }

real normal_cdf(real x) { return 0.5 * erfc(-0.7071067811865476 * x); }

// For traced models

real clr_epsilon(void) { return sizeof(real) == 4 ? 0x1p-23 : 0x1p-52; }
real clr_largest(void) { return sizeof(real) == 4 ? 0x1.fffffep127 : 0x1.fffffffffffffp1023; }

// normal_cdf(high) - normal_cdf(low), taken in the tail where both are small.
real clr_normal_between(real low, real high)
{
    const real side = low + high > 0 ? -1 : 1;
    return side * (normal_cdf(side * high) - normal_cdf(side * low)) + 0;
}

// NumPy's %, which has the sign of b.
real clr_remainder(real a, real b)
{
    const real rest = fmod(a, b);
    return rest == 0 ? copysign(0, b) : (rest < 0) != (b < 0) ? rest + b : rest;
}

// NumPy's //.
real clr_floor_divide(real a, real b)
{
    const real rest = fmod(a, b), quotient = (a - rest) / b - ((rest != 0) & ((rest < 0) != (b < 0)));
    const real below = floor(quotient);
    return b == 0 ? a / b : quotient == 0 ? copysign(0, a / b) : quotient - below > 0.5 ? below + 1 : below;
}

// Sets `root` so that its product with its transpose is the matrix `a`, of n rows. `work` has 2n entries.
//
// If `a` may be singular, a column whose pivot is within rounding of 0 is 0. That is stable only with large pivots.
// So each is the first row whose share of unexplained variance is at least a quarter of the largest.
void clr_cholesky(int n, const real *a, real *root, real *work, int semidefinite)
{
    real *left = work, *row = work + n;
    const bool pivots = semidefinite && n > 2;
    for (int i = 0; i < n; i++) left[i] = a[i * n + i];
    for (int j = 0; j < n; j++) {
        int p = j;
        if (pivots) {
            real largest = 0;
            for (int i = 0; i < n; i++) largest = fmax(largest, row[i] = left[i] > 0 ? left[i] / a[i * n + i] : 0);
            for (int i = n - 1; i >= 0; i--) p = 4 * row[i] >= largest ? i : p;
        }
        real explained = 0;
        for (int k = 0; k < j; k++) row[k] = root[p * n + k], explained += row[k] * row[k];
        const real pivot = sqrt(a[p * n + p] - explained), tolerance = 2 * n * clr_epsilon() * a[p * n + p];
        const bool vanishes = semidefinite && !((left[p] > tolerance) & (left[p] > 0) & (pivot > 0));
        for (int i = 0; i < n; i++) {
            real entry = 0;
            if (!vanishes && (pivots ? left[i] != 0 : i >= j)) {
                for (int k = 0; k < j; k++) entry += root[i * n + k] * row[k];
                entry = (a[i * n + p] - entry) / pivot;
                left[i] = i == p ? 0 : left[i] - entry * entry;
            }
            root[i * n + j] = entry;
        }
    }
    if (semidefinite) {
        bool valid = true;
        for (int i = 0; i < n; i++) valid &= left[i] >= -1e-3 * fabs(a[i * n + i]);
        for (int i = 0; i < n; i++) root[i * n] = valid ? root[i * n] : NAN;
    }
}

// Draws of reals

real normal__0(void) { return clr_draw_normal(clr_reserve(1)); }
real uniform__0(void) { return clr_draw_uniform(clr_reserve(1)); }
real exponential__0(void) { return clr_draw_exponential(clr_reserve(1)); }
real uniform__2(real low, real high) { return low + (high - low) * uniform(); }

real normal__2(real mean, real sd)
{
    clr_require(sd >= 0, sd, "standard deviation", "at least 0");
    return mean + (sd >= 0 ? sd : NAN) * normal();
}

real exponential__1(real scale)
{
    clr_require(scale >= 0, scale, "scale", "at least 0");
    return (scale >= 0 ? scale : NAN) * exponential();
}

real lognormal(real mean, real sigma) { return exp(normal(mean, sigma)); }

real gamma__1(real shape)
{
    clr_require(is_nonnegative(shape), shape, "shape", "finite and at least 0");
    const real g = clr_draw_gamma(clr_reserve(1), shape);
    return is_nonnegative(shape) ? g : NAN;
}

real gamma__2(real shape, real scale)
{
    const real g = gamma(shape);
    clr_require(scale >= 0, scale, "scale", "at least 0");
    return g * (scale >= 0 ? scale : NAN);
}

// Draws a gamma variate in two parts: it is the result times exp(-*penalty). The product would underflow at small shapes.
static real gamma_with_penalty(real shape, real *penalty)
{
    const uint count = clr_reserve(2);
    *penalty = 0;
    if (shape < 1) *penalty = clr_draw_exponential(count + 1) / shape;
    return clr_draw_gamma(count, shape < 1 ? shape + 1 : shape);
}

real loggamma(real shape)
{
    real penalty;
    clr_require(is_nonnegative(shape), shape, "shape", "finite and at least 0");
    const real size = log(gamma_with_penalty(shape, &penalty));
    return shape == 0 ? -INFINITY : is_nonnegative(shape) ? size - penalty : NAN;
}

// Draws a beta variate x. Sets *lesser to the smaller of x and 1 - x, and returns whether that is 1 - x.
static bool lesser_beta(real a, real b, real *lesser)
{
    real first_penalty, second_penalty;
    clr_require(is_positive(a), a, "shape a", "finite and positive");
    clr_require(is_positive(b), b, "shape b", "finite and positive");
    real first = gamma_with_penalty(a, &first_penalty) / 2, second = gamma_with_penalty(b, &second_penalty) / 2;
    if ((a < 1) | (b < 1)) {
        const real gap = first_penalty - second_penalty, factor = exp(-fabs(gap));
        if (gap > 0) first *= factor;
        else second *= factor;
    }
    *lesser = is_positive(a) & is_positive(b) ? (first < second ? first : second) / (first + second) : NAN;
    return first >= second;
}

real beta(real a, real b)
{
    real lesser;
    const bool upper = lesser_beta(a, b, &lesser);
    return upper ? 1 - lesser : lesser;
}

real student_t(real df)
{
    clr_require(df > 0, df, "degrees of freedom", "positive");
    const real z = normal(), g = clr_draw_gamma(clr_reserve(1), df / 2);
    return df == INFINITY ? z : df > 0 ? z * sqrt(df / 2 / g) : NAN;
}

// Returns whether the parameters of a von Mises distribution are valid, and reports a fault if not.
static bool check_vonmises(real mu, real kappa)
{
    clr_require(fabs(mu) < INFINITY, mu, "mean direction", "finite");
    clr_require(kappa >= 0, kappa, "concentration", "at least 0");
    return (fabs(mu) < INFINITY) & (kappa >= 0);
}

// Draws a von Mises angle about 0, by rejection from a wrapped Cauchy (Best and Fisher 1979). The tangent of half
// the angle is `scale` times a Cauchy variate. In that form nothing cancels, from a kappa of 0 to infinity.
static real centred_vonmises(real kappa)
{
    const real least = 0.5 + 0.25 / (hypot(0.5, kappa) + kappa), scale = sqrt(least / 2) / sqrt(least / 2 + kappa);
    real up, across, c;
    do {
        const real angle = 3.141592653589793 * (uniform() - 0.5);
        up = scale * sin(angle), across = cos(angle);
        c = least / (up * up + across * across);
    } while (c - 1 - log(c) > exponential());
    return 2 * atan2(up, across);
}

real vonmises(real mu, real kappa)
{
    const bool valid = check_vonmises(mu, kappa);
    // wrap_angle fails once the number of turns outgrows the mantissa, and sin and cos do not.
    real centre = wrap_angle(mu);
    if (fabs(mu) > 1e5) centre = atan2(sin(mu), cos(mu));
    const real angle = wrap_angle(centre + centred_vonmises(valid ? kappa : 0));
    const real below_pi = sizeof(real) == 4 ? 0x1.921fb4p1 : 3.141592653589793; // the nearest float is above it
    return valid ? copysign(fmin(fabs(angle), below_pi), angle) : NAN;
}

// Draws of whole numbers

// The high 64 bits of a * b.
static ulong high_product(ulong a, ulong b)
{
    const ulong a1 = a >> 32, a0 = a & 0xffffffff, b1 = b >> 32, b0 = b & 0xffffffff;
    const ulong middle = a1 * b0 + (a0 * b0 >> 32);
    return a1 * b1 + (middle >> 32) + ((a0 * b1 + (middle & 0xffffffff)) >> 32);
}

// A uniform integer in [low, high). It is the range times a uniform of 128 bits,
// so no value is favoured by more than 2^-64 of its chance.
long integers(long low, long high)
{
    const uint count = clr_reserve(4);
    const ulong upper = (ulong)clr_draw_word(count) << 32 | clr_draw_word(count + 1);
    const ulong lower = (ulong)clr_draw_word(count + 2) << 32 | clr_draw_word(count + 3);
    const ulong range = high > low ? (ulong)high - (ulong)low : 0, rest = upper * range;
    return (ulong)low + high_product(upper, range) + (rest + high_product(lower, range) < rest);
}

// A uniform integer in [low, high], for traced models, whose numbers are all reals.
real clr_integers(real low, real high)
{
    clr_require(low <= high, high, "largest value", "at least the least");
    const real k = integers(low, (long)high + 1);
    return low <= high ? k : NAN;
}

real bernoulli(real p)
{
    clr_require(is_probability(p), p, "probability", "from 0 to 1");
    const real tail = clr_draw_tail(clr_reserve(1));
    return is_probability(p) ? (real)(tail < 0 ? -tail <= p : tail > 1 - p) : NAN;
}

real poisson(real mean)
{
    const bool valid = is_nonnegative(mean);
    clr_require(valid, mean, "mean", "finite and at least 0");
    const real k = clr_poisson_quantile(valid ? mean : 0, clr_draw_tail(clr_reserve(1)));
    return valid ? k : NAN;
}

// Draws the successes in n trials, or gives NaN unless `valid`. `lesser` is the probability of a success,
// or with `failures` that of a failure.
static real draw_successes(bool valid, real n, real lesser, bool failures)
{
    const real k = clr_binomial_quantile(valid ? n : 0, lesser, clr_draw_tail(clr_reserve(1)));
    return valid ? (failures ? n - k : k) : NAN;
}

// Returns whether n is a valid number of trials, and reports a fault if not.
static bool check_trials(real n)
{
    clr_require(is_count(n), n, "number of trials", "a whole number, at least 0");
    return is_count(n);
}

real binomial(real n, real p)
{
    const bool whole = check_trials(n);
    clr_require(is_probability(p), p, "probability", "from 0 to 1");
    return draw_successes(whole & is_probability(p), n, p > 0.5 ? 1 - p : p, p > 0.5);
}

real negative_binomial(real n, real p)
{
    clr_require(is_nonnegative(n), n, "size", "finite and at least 0");
    clr_require((p > 0) & (p <= 1), p, "probability", "above 0, and at most 1");
    const real g = clr_draw_gamma(clr_reserve(1), n);
    return poisson(is_nonnegative(n) & (p > 0) & (p <= 1) ? g * ((1 - p) / p) : NAN);
}

real negative_binomial_mean(real mean, real k)
{
    clr_require(is_nonnegative(mean), mean, "mean", "finite and at least 0");
    clr_require(k >= 0, k, "size", "at least 0");
    const real g = clr_draw_gamma(clr_reserve(1), k), factor = k == INFINITY ? 1 : k == 0 ? 0 : g / k;
    return poisson(is_nonnegative(mean) & (k >= 0) ? mean * factor : NAN);
}

real beta_binomial(real n, real a, real b)
{
    real lesser;
    const bool whole = check_trials(n), upper = lesser_beta(a, b, &lesser);
    return draw_successes(whole & (lesser == lesser), n, lesser == lesser ? lesser : 0, upper);
}

// The sum of some weights, or NaN if one is not valid.
static real sum_weights(int k, const real *weights)
{
    real total = 0;
    for (int j = 0; j < k; j++) {
        const real weight = weights[j];
        clr_require(weight >= 0, weight, "rate or weight", "at least 0");
        total += weight >= 0 ? weight : NAN;
    }
    return total;
}

// Draws multinomial counts of n among k classes. Given the earlier classes, the next is binomial.
static void draw_class_counts(real n, int k, const real *weights, real total, real *counts)
{
    real rest = total, summed = total;
    for (int j = 0; j < k - 1; j++) {
        const real own = weights[j];
        rest -= own;
        // What is left after subtractions is trusted only while it is not much less than it was.
        if (k - j <= 8 || !(16 * rest >= summed)) {
            rest = 0;
            for (int i = j + 1; i < k; i++) rest += weights[i];
            summed = rest;
        }
        const real lesser = own > rest ? rest : own;
        const real taken = draw_successes((n >= 0) & (lesser < INFINITY), n, is_positive(lesser) ? lesser / (own + rest) : 0, own > rest);
        counts[j] = taken;
        n -= taken;
    }
    if (k > 0) counts[k - 1] = n;
}

static real sum_probabilities(int k, const real *p)
{
    const real total = sum_weights(k, p);
    clr_require(is_positive(total), total, "sum of probabilities", "finite and positive");
    return is_positive(total) ? total : NAN;
}

// The probabilities need not sum to 1.
void multinomial(real n, int k, const real *p, real *counts)
{
    const bool whole = check_trials(n);
    const real total = sum_probabilities(k, p);
    draw_class_counts(whole & (total > 0) ? n : NAN, k, p, total, counts);
}

// Draws the index of one of k classes, with probabilities in proportion to p.
// It counts from the end that is nearer the uniform, so a rare class at either end keeps its chance.
real categorical(int k, const real *p)
{
    const real tail = clr_draw_tail(clr_reserve(1)), total = sum_probabilities(k, p), point = fabs(tail) * total;
    real below = 0, above = 0, passed = 0;
    for (int j = 0; j < k - 1; j++) {
        below += p[j], above += p[k - 1 - j];
        passed += (tail < 0 ? below : above) <= point;
    }
    return total > 0 ? (tail < 0 ? passed : k - 1 - passed) : NAN;
}

// Each of n leaves within dt by one of k competing exits.
void euler_multinomial(real n, int k, const real *rates, real dt, real *exits)
{
    const bool whole = check_trials(n);
    const real total = sum_weights(k, rates), hazard = total * dt;
    clr_require(dt >= 0, dt, "time step", "at least 0");
    const real leaving = draw_successes(whole & (hazard >= 0) & (dt >= 0), n, clr_lesser_chance(hazard), hazard > 0.6931471805599453);
    draw_class_counts(leaving, k, rates, total, exits);
}

// Log densities. They are -inf outside the support, and NaN for a bad parameter. Most are built from
// Poisson probabilities of real counts, since differences of log-gammas lose everything in float32.

// Returns `value`, or -inf unless x is `supported`, or NaN if x is NaN or the parameters are not `valid`.
static real density_or(bool valid, real x, bool supported, real value)
{
    return valid & (x == x) ? (supported ? value : -INFINITY) : NAN;
}

// The log of the Poisson probability of k at the mean k.
static real log_poisson_at_mean(real k)
{
    const real value = 0.08106146679532726 - k * log1p(1 / k) - 0.5 * log1p(k) - clr_stirling_error(k + 1);
    return k > 1e-30 ? value : 0;
}

// The log Poisson probability of a real count k, unchecked.
static real poisson_term(real k, real mean) { return log_poisson_at_mean(k) - clr_deviance(k, mean); }

// The log binomial probability of k successes and m failures, with probabilities p and q that sum to 1.
static real binomial_term(real k, real m, real p, real q)
{
    const real n = k + m;
    return log_poisson_at_mean(k) + log_poisson_at_mean(m) - log_poisson_at_mean(n) - clr_deviance(k, n * p) - clr_deviance(m, n * q);
}

real log_poisson(real k, real mean)
{
    clr_require(mean >= 0, mean, "mean", "at least 0");
    return density_or(mean >= 0, k, is_count(k), poisson_term(k, mean));
}

real log_binomial(real k, real n, real p)
{
    const bool whole = check_trials(n);
    clr_require(is_probability(p), p, "probability", "from 0 to 1");
    real value = binomial_term(k, fmax(n - k, 0), p, 1 - p);
    if ((k == 0) & (p < 1)) value = n * log1p(-p);
    else if (k == n) value = n > 0 ? n * log(p) : 0;
    return density_or(whole & is_probability(p), k, is_count(k) & (k <= n), value);
}

real log_bernoulli(real k, real p)
{
    clr_require(is_probability(p), p, "probability", "from 0 to 1");
    return density_or(is_probability(p), k, (k == 0) | (k == 1), k == 1 ? log(p) : log1p(-p));
}

// The log negative binomial probability of k failures before n successes. A size n of 0 puts all the mass on 0.
static real negative_binomial_term(real k, real n, real p, real q)
{
    const real value = binomial_term(n, k, p, q) - log1p(k / n);
    return (n == 0) | (q == 0) ? (k == 0 ? 0 : -INFINITY) : value;
}

real log_negative_binomial(real k, real n, real p)
{
    clr_require(is_nonnegative(n), n, "size", "finite and at least 0");
    clr_require((p > 0) & (p <= 1), p, "probability", "above 0, and at most 1");
    return density_or(is_nonnegative(n) & (p > 0) & (p <= 1), k, is_count(k), negative_binomial_term(k, n, p, 1 - p));
}

real log_negative_binomial_mean(real k, real mean, real size)
{
    clr_require(mean >= 0, mean, "mean", "at least 0");
    clr_require(size >= 0, size, "size", "at least 0");
    real value;
    if (size == INFINITY) value = poisson_term(k, mean);
    else value = negative_binomial_term(k, size, size / (size + mean), mean / (size + mean));
    return density_or((size >= 0) & (mean >= 0), k, is_count(k) & (mean < INFINITY), value);
}

// The log at x = 0 of a density that goes as x^(shape - 1). `flat` is its value if the shape is 1.
static real log_density_at_zero(real shape, real flat) { return shape < 1 ? INFINITY : shape > 1 ? -INFINITY : flat; }

real log_gamma_density(real x, real shape, real scale)
{
    clr_require(is_positive(shape), shape, "shape", "finite and positive");
    clr_require(is_positive(scale), scale, "scale", "finite and positive");
    real value = poisson_term(shape, x / scale) + (log(shape) - log(x));
    if (x == 0) value = log_density_at_zero(shape, -log(scale));
    return density_or(is_positive(shape) & is_positive(scale), x, is_nonnegative(x), value);
}

real log_beta_density(real x, real a, real b)
{
    clr_require(is_positive(a), a, "shape a", "finite and positive");
    clr_require(is_positive(b), b, "shape b", "finite and positive");
    real value = binomial_term(a, b, x, 1 - x) + log(a / (a + b) * b) - log(x * (1 - x));
    if ((x == 0) | (x == 1)) value = log_density_at_zero(x == 0 ? a : b, log(x == 0 ? b : a));
    return density_or(is_positive(a) & is_positive(b), x, is_probability(x), value);
}

// For any p, the probability is the binomial's times the beta prior's density, over the posterior's. With p at the
// posterior mean, no term is far out in its tail.
real log_beta_binomial(real k, real n, real a, real b)
{
    const bool whole = check_trials(n);
    clr_require(is_positive(a), a, "shape a", "finite and positive");
    clr_require(is_positive(b), b, "shape b", "finite and positive");
    const real m = fmax(n - k, 0), p = (a + k) / (a + b + n), q = (b + m) / (a + b + n);
    const real terms = binomial_term(k, m, p, q) + binomial_term(a, b, p, q) - binomial_term(a + k, b + m, p, q);
    const real value = terms + log1p(n / (a + b)) - log1p(k / a) - log1p(m / b);
    return density_or(whole & is_positive(a) & is_positive(b), k, is_count(k) & (k <= n), value);
}

// Checks a scale, and corrects the log density `value` if it is 0. `gap` is x minus the mean.
// A scale of 0 leaves a point, where the density is infinite. Every other value is impossible.
static real with_scale(real gap, real scale, real value)
{
    clr_require((scale > 0) | ((scale == 0) & (gap != 0)), scale, "standard deviation or scale", "positive");
    return (scale == 0) & (gap == gap) ? (gap == 0 ? INFINITY : -INFINITY) : value;
}

real log_normal(real x, real mean, real sd)
{
    const real z = (x - mean) / sd;
    return with_scale(x - mean, sd, -0.5 * z * z - (log(sd) + 0.9189385332046727));
}

real log_lognormal(real x, real mean, real sigma)
{
    const real log_x = log(x);
    return density_or(sigma >= 0, x, is_positive(x), log_normal(log_x, mean, sigma) - log_x);
}

real log_student_t(real x, real df, real mean, real scale)
{
    clr_require(df > 0, df, "degrees of freedom", "positive");
    // lgamma(h + 1/2) - lgamma(h) - log(h) / 2, by Stirling's formula at h + 1 and a step back.
    const real h = df / 2, z = (x - mean) / scale;
    const real ratio = (h + 1) * log1p(0.5 / (h + 1)) - 0.5 + clr_stirling_error(h + 1.5) - clr_stirling_error(h + 1)
        + 0.5 * log1p(1 / h) - log1p(0.5 / h);
    const real shape = ratio - (h + 0.5) * log1p(z * z / df);
    const real value = (df == INFINITY ? -0.5 * z * z : shape) - (log(scale) + 0.9189385332046727);
    return density_or(df > 0, x, true, with_scale(x - mean, scale, value));
}

// The integral of exp(kappa (cos x - 1)) over a turn, which is 2 pi exp(-kappa) I0(kappa). It sums the Bessel function's
// power series, or its asymptotic one where that reaches the precision (Abramowitz and Stegun 9.6.12 and 9.7.1).
static real vonmises_integral(real kappa)
{
    const bool small = kappa < (sizeof(real) == 4 ? 9 : 19);
    const real inverse = 1 / kappa;
    real sum = 1;
    for (int j = sizeof(real) == 4 ? 16 : 34; j > 0; j--) {
        const real root = kappa * (0.5 / j);
        sum = fma(sum, small ? root * root : inverse * ((j - 0.5) * (j - 0.5) / (2 * j)), 1);
    }
    return sum * (small ? 6.283185307179586 * exp(-kappa) : 2.5066282746310007 / sqrt(kappa));
}

// sin(a - b), with the difference's rounding error put back (Knuth's two-sum). That error is large beside a sine near 0.
static real sine_of_difference(real a, real b)
{
    const real gap = a - b, taken = a - gap, error = (a - (gap + taken)) + (taken - b);
    return sin(gap) * cos(error) + cos(gap) * sin(error);
}

// It is periodic in x. An infinite kappa leaves a point, as a scale of 0 does in with_scale.
real log_vonmises(real x, real mu, real kappa)
{
    const bool valid = check_vonmises(mu, kappa);
    clr_require((kappa != INFINITY) | (x != mu), kappa, "concentration", "finite");
    const real sine = sine_of_difference(x / 2, mu / 2);
    const real value = -2 * (kappa * sine * sine) - log(vonmises_integral(kappa));
    return density_or(valid, x, fabs(x) < INFINITY, kappa < INFINITY ? value : x == mu ? INFINITY : -INFINITY);
}

real log_uniform(real x, real low, real high)
{
    clr_require(low < high, high, "upper end", "above the lower one");
    return density_or(low < high, x, (x >= low) & (x <= high), -log(high - low));
}

// The log of the standard normal distribution function. Far out it sums the continued fraction of Mills' ratio.
real log_ndtr(real x)
{
    const real z = fabs(x), tail = normal_cdf(-z);
    real value = x > 0 ? log1p(-tail) : log(tail);
    if (x < -10) {
        real fraction = z;
        for (int k = sizeof(real) == 4 ? 4 : 14; k > 0; k--) fraction = z + k / fraction;
        value = -0.5 * z * z - (log(fraction) + 0.9189385332046727);
    }
    return value;
}

// The mean of the standard normal density from `middle` - `radius` to `middle` + `radius`, over its value at
// `middle`. It is a series in Hermite polynomials, for a short interval.
static real relative_mean_density(real middle, real radius)
{
    real even = 1, odd = middle * radius, factor = 1, sum = 1;
    for (int k = 2; k <= (sizeof(real) == 4 ? 8 : 16); k += 2) {
        even = radius * (middle * odd - (k - 1) * radius * even);
        odd = radius * (middle * even - k * radius * odd);
        factor /= k * (k + 1);
        sum += factor * even;
    }
    return sum;
}

// The log probability of a normal variate above `low` and up to `high`. With an `sd` of 0 the variate is the mean.
real log_normal_interval(real low, real high, real mean, real sd)
{
    clr_require(low <= high, high, "upper end", "at least the lower one");
    clr_require(sd >= 0, sd, "standard deviation", "at least 0");
    // The interval is mirrored, if need be, so that most of it is below the mean.
    const real from = (low - mean) / sd, to = (high - mean) / sd, radius = (high - low) / sd / 2;
    const real a = from + to > 0 ? -to : from, b = from + to > 0 ? -from : to;
    real value;
    if (radius * fmax(-a, 1) < 0.25) {
        const real middle = b - radius;
        value = log(2 * radius * relative_mean_density(middle, radius)) - (0.5 * middle * middle + 0.9189385332046727);
    } else if (b > 0) {
        value = log1p(-(normal_cdf(a) + normal_cdf(-b)));
    } else {
        // The fall is at least that of the normal density, which holds it up where the logs round alike.
        const real upper = log_ndtr(b), fall = fmax(upper - log_ndtr(a), radius * -(a + b));
        value = upper + log(-expm1(-fall));
    }
    if (sd == 0) value = (low < mean) & (mean <= high) ? 0 : -INFINITY;
    return density_or((low <= high) & (sd >= 0), mean, (low < high) & !(b == -INFINITY), value);
}

// Linear algebra for traced models. Each function takes the n rows of [A | B], which have w entries, and writes as
// many to `out`: the pivots of A on the diagonal, whose product is its determinant, and the solution in place of B.

// Eliminates below the diagonal. Returns the first pivot that is not valid, in `bad`, and whether there is none.
//
// If A is `definite`, its rows keep their order, and a valid pivot is positive. Otherwise the largest comes first,
// with one row negated in each swap, and it is valid unless it is lost in the rounding of the terms that made it.
static bool eliminate(int n, int w, const real *a, real *out, int definite, real *bad)
{
    bool valid = true;
    for (int k = 0; k < n * w; k++) out[k] = a[k];
    for (int j = 0; j < n; j++) {
        for (int i = j + 1; i < (definite ? 0 : n); i++) {
            const bool swaps = fabs(out[i * w + j]) > fabs(out[j * w + j]);
            for (int k = 0; k < w; k++) {
                const real upper = out[j * w + k], lower = out[i * w + k];
                out[j * w + k] = swaps ? lower : upper, out[i * w + k] = swaps ? -upper : lower;
            }
        }
        const real pivot = out[j * w + j];
        real terms = 0;
        for (int k = 0; k < j; k++) terms += fabs(out[j * w + k] * out[k * w + j]);
        const bool holds = (definite ? pivot + 0 : fabs(pivot)) > clr_epsilon() * terms;
        *bad = valid & !holds ? pivot + 0 : *bad + 0;
        valid &= holds;
        for (int i = j + 1; i < n; i++) {
            const real factor = out[i * w + j] = pivot == 0 ? 0 : out[i * w + j] / pivot;
            for (int k = j + 1; k < w; k++) out[i * w + k] -= factor * out[j * w + k];
        }
    }
    return valid;
}

// Solves the triangular system that `eliminate` has left. Unless it is `valid`, the solution is NaN.
static void substitute(int n, int w, real *out, bool valid)
{
    for (int j = n - 1; j >= 0; j--) {
        const real pivot = valid ? out[j * w + j] + 0 : NAN;
        for (int k = n; k < w; k++) {
            real rest = out[j * w + k];
            for (int i = j + 1; i < n; i++) rest -= out[j * w + i] * out[i * w + k];
            out[j * w + k] = rest / pivot;
        }
    }
}

static void solve_general(int n, int w, const real *a, real *out)
{
    real bad = 0;
    const bool valid = eliminate(n, w, a, out, 0, &bad);
    clr_require(valid, bad, "singular matrix, with the pivot", "invertible");
    substitute(n, w, out, valid);
}

static void solve_definite(int n, int w, const real *a, real *out)
{
    real bad = 0;
    const bool valid = eliminate(n, w, a, out, 1, &bad);
    clr_require(valid, bad, "singular or indefinite covariance, with the pivot", "positive definite");
    substitute(n, w, out, valid);
}

void clr_det(int n, int w, const real *a, real *out)
{
    real bad = 0;
    eliminate(n, w, a, out, 0, &bad);
}

// An error names the function that the user called.
void clr_solve(int n, int w, const real *a, real *out) { solve_general(n, w, a, out); }
void clr_inv(int n, int w, const real *a, real *out) { solve_general(n, w, a, out); }
void clr_kalman_update(int n, int w, const real *a, real *out) { solve_definite(n, w, a, out); }
void clr_log_multivariate_normal(int n, int w, const real *a, real *out) { solve_definite(n, w, a, out); }
