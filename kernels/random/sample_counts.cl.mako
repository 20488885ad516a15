## Fills an array with counts. Output i draws from the Philox blocks that the key and i select.
##
## float32 arithmetic is the faster, but resolves single counts only up to a modest mean. So the host
## runs this in float32, and then again in float64 if that has left outputs at -1 for a larger mean.
## `status` has a word for each of: an invalid parameter, a count that is too large, and outputs left.
##
## Options: distribution ("poisson", "binomial" or "negative_binomial"), value and names (as in
## parameters.cl.mako), result (a C type).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%
    again, run = real == "double", 512 if lanes > 1 else 1
    law = "binomial" if distribution == "binomial" else "poisson"
    modest = "0x1p16f" if value == "double" else "0x1p23f"
%>
${include("random/many_counts", law=law, longest=run)}
${include("random/many_counts", law="gamma", longest=run) if distribution == "negative_binomial" else ""}
${include("random/parameters", checks=False)}
${include("runtime/edges", type=result)}

#define RUN ${run}
#define TOO_LARGE ${"0x1p31f" if result == "int" else "0x1p53f" if value == "double" else "0x1p24f"}
// A comparison of parameters, as a mask for reals.
#define HOLDS(condition) TO(${"long" if again else "int"}, condition)

// Sets the law's parameters, with NaN in the lanes that this precision does not take.
INLINE void prepare(Inputs inputs, Parameters p, vmask wanted, real *a, real *b)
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
    STORE(private, real, a, taken ? TO(real, p.a) : (vreal)NAN);
    STORE(private, real, b, TO(real, second));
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
    const ulong end = split(inputs.n, chunk + 1, chunks);
    for (ulong first = split(inputs.n, chunk, chunks) + LOCAL_ID * RUN; first < end; first += GROUP_SIZE * RUN) {
        const uint n = MIN(end - first, (ulong)RUN);
        real a[RUN], b[RUN], found[RUN];
        for (uint i = 0; i < n; i += LANES) {
            const vmask wanted = ${f"TO(long, load_{result}(out + first + i, n - i, 0)) < 0" if again else "(vreal)0 == 0"};
            prepare(inputs, parameters_from(inputs, first + i, n - i), wanted, a + i, b + i);
            STORE(private, real, found + i, (vreal)NAN);
        }
% if distribution == "negative_binomial":
        draw_many_gamma(a, b, found, n, key, 1UL << 32, first);
        for (uint i = 0; i < n; i += LANES) {
            STORE(private, real, a + i, LOAD(private, real, found + i) * LOAD(private, real, b + i));
            STORE(private, real, found + i, (vreal)NAN);
        }
% endif
        draw_many_${law}(a, b, found, n, key, 0, first);
        for (uint i = 0; i < n; i += LANES) {
            // Spare lanes have not been drawn.
            const vreal k = HOLDS(i + LANE_IDS < n) ? LOAD(private, real, found + i) : (vreal)NAN;
            v${result} count = to_count(inputs, parameters_from(inputs, first + i, n - i), k);
% if again:
            count = count < 0 ? load_${result}(out + first + i, n - i, 0) : count;
% endif
            store_${result}(out + first + i, n - i, count);
        }
    }
</%declare:kernel>
