## Fills an array with counts. Output i is the element of numbered.cl.mako that has the number i.
##
## float32 arithmetic is the faster, but resolves single counts only up to a modest mean. So the host
## runs this in float32, and then again in float64 if that has left outputs at -1 for a larger mean.
## `status` has a word for each of: an invalid parameter, a count that is too large, and outputs left.
##
## Options: distribution ("poisson", "binomial" or "negative_binomial"), value and names (as in
## parameters.cl.mako), result (a C type).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%
    again, strip = real == "double", 256 if lanes > 1 else 1
    family = "binomial" if distribution == "binomial" else "poisson"
    modest = "0x1p16f" if value == "double" else "0x1p23f"
%>
${include("random/strips", capacity=strip) if lanes > 1 else include("random/numbered")}
${include("random/parameters", checks=False)}
${include("runtime/edges", type=result)}

#define STRIP ${strip}
#define TOO_LARGE ${"0x1p31f" if result == "int" else "0x1p53f" if value == "double" else "0x1p24f"}
// A comparison of parameters, as a mask for reals.
#define HOLDS(condition) TO(${"long" if again else "int"}, condition)

// Sets the distribution's parameters a and b, and returns the mask of the lanes that this precision draws.
// The other lanes get 0, and are reported in the status.
INLINE vmask prepare(Inputs inputs, Parameters p, vmask wanted, vreal *a, vreal *b)
{
% if distribution == "poisson":
    const v${value} second = 0, mean = p.a, largest = p.a;
    const vmask valid = HOLDS((p.a >= 0) & (p.a < (${value})INFINITY));
% elif distribution == "binomial":
    const v${value} second = MIN(p.b, 1 - p.b), mean = p.a * second, largest = p.a;
    const vmask valid = HOLDS((p.a >= 0) & (p.b >= 0) & (p.b <= 1));
% else:
    // The Poisson mean is a gamma variate times the odds. This leaves room for its upper tail.
    const v${value} second = (1 - p.b) / p.b, largest = p.a * second;
    const v${value} mean = p.a < 0x1p100f ? (p.a + 16) * second : p.a;
    const vmask valid = HOLDS((p.a > 0) & (p.a < (${value})INFINITY) & (p.b > 0) & (p.b <= 1));
% endif
    const vmask fits = HOLDS(largest < TOO_LARGE), taken = wanted & valid & fits${"" if again else f" & HOLDS(mean < {modest})"};
    if (any_real(wanted & !taken)) {
        if (any_real(!valid)) atomic_or(inputs.status, 1);
        if (any_real(valid & !fits)) atomic_or(inputs.status + 1, 1);
        atomic_or(inputs.status + 2, 1);
    }
    *a = taken ? TO(real, p.a) : (vreal)0;
    *b = taken ? TO(real, second) : (vreal)0;
    return taken;
}

INLINE v${result} to_count(Inputs inputs, Parameters p, vreal k)
{
    v${value} count = TO(${value}, k);
% if distribution == "binomial":
    count = p.b > 1 - p.b ? p.a - count : count;
% endif
    if (any_real(HOLDS(count >= TOO_LARGE))) atomic_or(inputs.status + 1, 1);
    count = count < TOO_LARGE ? count : (v${value})-1;
    // SIMD units convert to 32 bits at once, and to 64 only lane by lane.
    if (any_real(HOLDS(count >= 0x1p31f))) return TO(${result}, count);
    return TO(${result}, TO(int, count));
}

<%declare:kernel name="sample" takes="Inputs inputs, ulong key, ${result} out[]">
    // The two precisions, and the gamma variates, have counters of their own.
    const ulong high = ${2 if again else 0}, strips = (inputs.n + STRIP - 1) / STRIP, end = split(strips, chunk + 1, chunks);
    for (ulong strip = split(strips, chunk, chunks) + LOCAL_ID; strip < end; strip += GROUP_SIZE) {
        const ulong first = strip * STRIP;
        const uint n = MIN(inputs.n - first, (ulong)STRIP), vectors = (n + LANES - 1) / LANES;
        vreal a[STRIP / LANES], b[STRIP / LANES], found[STRIP / LANES];
        vmask taken[STRIP / LANES];
        for (uint v = 0, i = 0; v < vectors; v++, i += LANES) {
            const vmask wanted = ${f"TO(long, load_{result}(out + first + i, n - i, 0)) < 0" if again else "(vreal)0 == 0"};
            taken[v] = prepare(inputs, parameters_from(inputs, first + i, n - i), wanted, a + v, b + v);
        }
% if lanes > 1:
        const StripCounter counter = {key, 0, first, high}, for_gamma = {key, 0, first, high + 1};
        vreal tail[STRIP / LANES];
% if distribution == "negative_binomial":
        strip_gamma(found, vectors, &for_gamma, a);
        FOR_VECTORS(v, vectors) a[v] = found[v] * b[v];
% endif
        strip_tail(tail, vectors, &counter);
        strip_${family}_quantile(found, vectors, ${"a, b" if family == "binomial" else "a"}, tail);
% else:
        const Counter counter = {key, 0, first, high}, for_gamma = {key, 0, first, high + 1};
% if distribution == "negative_binomial":
        *a = draw_gamma(for_gamma, *a) * *b;
% endif
        *found = count_quantile(${family}_distribution(${"*a, *b" if family == "binomial" else "*a"}), draw_tail(counter));
% endif
        for (uint v = 0, i = 0; v < vectors; v++, i += LANES) {
            // Spare lanes could be too large.
            const vreal k = taken[v] & HOLDS(i + LANE_IDS < n) ? found[v] : (vreal)NAN;
            v${result} count = to_count(inputs, parameters_from(inputs, first + i, n - i), k);
% if again:
            count = count < 0 ? load_${result}(out + first + i, n - i, 0) : count;
% endif
            store_${result}(out + first + i, n - i, count);
        }
    }
</%declare:kernel>
