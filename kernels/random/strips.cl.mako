## The variates of numbered.cl.mako for a strip of neighbouring elements, in private arrays of vectors.
##
## Each makes several short passes over the strip, since a CPU overlaps the trips of a short loop but not
## those of a long one. A strip starts at a multiple of 4, and its arrays hold an even number of vectors.
##
## `capacity` is the most elements in a strip. It needs several lanes.
<%page args="capacity: int"/>
<%namespace import="interleaved" file="/runtime/defs.mako"/>
${include("random/numbered")}
${include("runtime/compress")}
<% single = real == "float" %>
#define VECTORS ${capacity // lanes}
#define WHOLE_BLOCKS ${max(capacity // lanes, 4)}  // the vectors that Philox blocks fill, four at a time
#define FOR_VECTORS(v, n) ROLLED for (size_t v = 0; v < (n); v++)

// The Counter of a strip's first element.
typedef struct {
    ulong key, label, number, high;
} StripCounter;

INLINE Counter counter_of(const StripCounter *c, size_t v)
{
    const Counter counter = {c->key, c->label, c->number + v * LANES + TO(ulong, LANE_IDS), c->high};
    return counter;
}

// The Philox blocks of vectors v to v + 4.
INLINE Words shared_words(const StripCounter *c, size_t v, uint k)
{
    return philox_past(c->key + k, c->label + (c->number + v * LANES) / 4, c->high, LANE_IDS, false);
}

NOINLINE void fill_words(vuint *out, uint n, const StripCounter *given, uint k)
{
    const StripCounter c = *given;
    _Pragma("nounroll") for (size_t v = 0; v < n; v += 4) {
        const Words b = shared_words(&c, v, k);
% for part in range(4):
        out[v + ${part}] = (vuint)(${", ".join(f"b.w[{k % 4}].s{k // 4:x}" for k in range(part * lanes, (part + 1) * lanes))});
% endfor
    }
}

NOINLINE void strip_word(vuint *out, uint n, const StripCounter *c)
{
    vuint words[WHOLE_BLOCKS];
    fill_words(words, n, c, 0);
    FOR_VECTORS(v, n) out[v] = words[v];
}

% for name, variate in ("uniform", "uniform"), ("exponential", "exponential_variate"), ("tail", None):
NOINLINE void strip_${name}(vreal *out, uint n, const StripCounter *c)
{
    vuint high[WHOLE_BLOCKS];
    fill_words(high, n, c, 0);
% if single:
    FOR_VECTORS(v, n) out[v] = ${f"{variate}(high[v])" if variate else "tail_from(counter_of(c, v), high[v])"};
% else:
    vuint low[WHOLE_BLOCKS];
    fill_words(low, n, c, 1);
    FOR_VECTORS(v, n) out[v] = ${f"{variate}(join_words(low[v], high[v]))" if variate else "tail_of(high[v], low[v])"};
% endif
}

% endfor
NOINLINE void strip_normal(vreal *out, uint n, const StripCounter *given)
{
    const StripCounter c = *given;
    const uint pairs = (n + 1) / 2;
    vbits for_radius[WHOLE_BLOCKS / 2], for_angle[WHOLE_BLOCKS / 2];
    vreal radius[VECTORS / 2];
% if single:
    _Pragma("nounroll") for (size_t v = 0; v < pairs; v += 2) {
        const Words b = shared_words(&c, 2 * v, 0);
% for half in 0, 1:
        for_radius[v + ${half}] = ${interleaved("uint", "b.w[0]", "b.w[2]", half)};
        for_angle[v + ${half}] = ${interleaved("uint", "b.w[1]", "b.w[3]", half)};
% endfor
    }
% else:
    fill_words((vuint *)for_radius, n, &c, 0);
    fill_words((vuint *)for_angle, n, &c, 1);
% endif
    FOR_VECTORS(v, pairs) radius[v] = normal_radius(for_radius[v]);
    FOR_VECTORS(v, pairs) {
        vreal first, second;
        point_on_circle(radius[v], for_angle[v], &first, &second);
% for half in 0, 1:
        out[2 * v + ${half}] = ${interleaved("real", "first", "second", half)};
% endfor
    }
}

// Gamma variates. Few proposals are rejected, so those are listed, and try again together in full vectors.
NOINLINE void strip_gamma(vreal *out, uint n, const StripCounter *c, const vreal *shape)
{
    uint list[(VECTORS + 1) * LANES], count = n * LANES;
    FOR_VECTORS(v, n) STORE(private, uint, list + v * LANES, (uint)v * LANES + LANE_IDS);
    for (uint attempt = 0; count; attempt++) {
        const uint vectors = (count + LANES - 1) / LANES;
        Words words[VECTORS];
        vreal normal[VECTORS], listed[VECTORS];
        STORE(private, uint, list + count, (vuint)list[count - 1]);
        FOR_VECTORS(v, vectors) {
            const Counter counter = {c->key, c->label, c->number + TO(ulong, LOAD(private, uint, list + v * LANES)), c->high};
            words[v] = attempt_at(counter, attempt);
        }
        FOR_VECTORS(v, vectors) normal[v] = attempt_normal(words[v]);
        if (attempt) FOR_VECTORS(j, vectors * LANES) ((real *)listed)[j] = ((const real *)shape)[list[j]];
        const vreal *shapes = attempt ? listed : shape;
        vreal *found = attempt ? listed : out;
        FOR_VECTORS(v, vectors) found[v] = attempt_gamma(shapes[v], normal[v], attempt_uniform(words[v]));
        uint rejected = 0;
        if (!attempt) FOR_VECTORS(v, n) rejected += compress_indices(list + rejected, v * LANES, out[v] < 0);
        else FOR_VECTORS(j, count) {
            const uint i = list[rejected] = list[j];
            rejected += (((real *)out)[i] = ((real *)listed)[j]) < 0;
        }
        count = rejected;
    }
}

// `count_quantile` for a strip. The vectors are listed by the method that any of their lanes needs.
% for family, takes, made in ("poisson", "const vreal *mean", "mean[v]"), ("binomial", "const vreal *trials, const vreal *chance", "trials[v], chance[v]"):
NOINLINE void strip_${family}_quantile(vreal *out, uint n, ${takes}, const vreal *tail)
{
<% each = lambda name: f"FOR_VECTORS(j, n_{name}) {{ const size_t v = {name}[j]; const CountDistribution d = {family}_distribution({made});" %>\
    uint walking[VECTORS], expanding[VECTORS], n_walking = 0, n_expanding = 0;
    vreal staged[VECTORS];
    FOR_VECTORS(v, n) {
        const CountDistribution d = ${family}_distribution(${made});
        walking[n_walking] = expanding[n_expanding] = v;
        n_walking += any_real(must_walk(d, tail[v]));
        n_expanding += any_real(d.mean >= WALKED);
        out[v] = 0;
    }
    ${each("walking")} staged[v] = log_chance_of_zero(d); }
    ${each("walking")} out[v] = decided(d, tail[v], walk_to_quantile(d, tail[v], must_walk(d, tail[v]), staged[v])); }
    ${each("expanding")} staged[v] = depth_of(tail[v]); }
    ${each("expanding")} staged[v] = normal_quantile(tail[v], staged[v]); }
    ${each("expanding")} out[v] = decided(d, tail[v], d.mean >= WALKED ? expand_quantile(d, staged[v]) : out[v]); }
}

% endfor
