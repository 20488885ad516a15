## Draws paths back through some kept generations of each filter, from the latest to the earliest.
##
## A path's particle starts as the parent of its next one, and then takes `tries` Metropolis steps that
## propose by the weights (Bunch and Godsill 2013). With no tries the path follows its ancestors.
##
## It has the options of propagate.cl.mako, for smoothing, with generator = "philox" and kind = "log". `smooths`
## says whether there are tries.
<%page args="smooths: bool"/>
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("compiler/propagate")}
${include("models/parents")}
${include("primitives/collectives")}
${include("primitives/quantiser")}
${include("random/draws")}
${include("runtime/edges", type="bits")}

// The running sums of each generation's weights, which lose as many bits as keep the total in 63.
${declare.scratch("ulong running[size * n]")}

INLINE global const Sums *record_at(Parents kept, ulong record_size, uint k)
{
    return (global const Sums *)((global const uchar *)kept.record + k * record_size);
}

## Writes the running sums of the weights.
## `kept` is the first of `steps` generations that follow each other, from time t. A filter that has failed is
## not `alive`. Generations from `first_summed` on get their sums.
<%declare:kernel name="accumulate" scratch="running" local="ulong sums[TILE + LANES]"
    takes="WorkGroup group, Parents kept, const bits log_weights[], ulong record_size, uint steps, uint first_summed, uint n,
           const uint alive[1]">
    const uint summed = *alive ? steps - first_summed : 0, down = MAX(22 - (int)clz(n), 0);
    for (uint k = first_summed + split(summed, chunk, chunks); k < first_summed + split(summed, chunk + 1, chunks); k++) {
        global const bits *generation = log_weights + (row * kept.strides.generations + k) * n;
        const Quantiser q = quantiser(record_at(parents_of(kept, row, n, COLUMNS), record_size, k)->maximum);
        ulong before = 0;
        for (uint first = 0; first < n; first += TILE) {
            const uint length = tile_length(n, first);
            BARRIER();  // the last sums have been read
            FOR_LANES(i, 0, length) STORE(local, ulong, sums + i, quantise(q, load_bits(generation + first + i, length - i, NOTHING)) >> down);
            scan_sums(group, sums, length, before);
            FOR_ITEMS(i, 0, length) running[(ulong)k * n + first + i] = sums[i];
            before = sums[length - 1];
        }
    }
</%declare:kernel>

#define PATHS (TILE / 2)  // how many paths draw their random words together

// Draws `count` particles by weight: replaces each even-numbered random word by the index that it picks, by bisection
// of the running sums. A particle of zero weight is never the first to pass a point, so it is never picked.
INLINE void pick_by_weight(global const ulong *running, uint n, local ulong *words, uint count)
{
    // Both numbers are below 2^63. The compiler would make a branch of a comparison.
#define STEP(k, point) k += (uint)((long)(running[k + left / 2 - 1] + ~point) >> 63) & left / 2
% if layout == "gpu":
    FOR_ITEMS(i, 0, count) {
        const ulong point = high_product(words[2 * i], running[n - 1]);
        uint k = 0;
        for (uint left = n; left > 1; left -= left / 2) STEP(k, point);
        words[2 * i] = k;
    }
% else:
    // The searches take each step together, so that their loads overlap.
    uint picked[PATHS];
    FOR_ITEMS(i, 0, count) words[2 * i] = high_product(words[2 * i], running[n - 1]), picked[i] = 0;
    for (uint left = n; left > 1; left -= left / 2) ROLLED FOR_ITEMS(i, 0, count) STEP(picked[i], words[2 * i]);
    FOR_ITEMS(i, 0, count) words[2 * i] = picked[i];
% endif
}
% if smooths:

// Returns the log density of the step from a parent to the states `next`.
INLINE real density_after(clr_StepData step, const clr_Hoisted *hoisted, Columns from, uint parent, global const real *next,
                          global uint *report, global uint *invalid)
{
    real x[STATES], previous[STATES], sums[${max(model.description.n_sums, 1)}], density;
    clr_FOR_COLUMNS(k, STATES) x[k] = next[k], previous[k] = from.values[k * from.pitch + parent];
    clr_Context c = clr_context_of(step);
    clr_particle_step(&c, hoisted, x, previous, sums, 0, &density);
    if (c.fault.code) density = classify_fault(report, step.t, c.fault.code, c.fault.value, 0, density, false);
    if (density != density) atomic_max(invalid, (uint)step.t);
    return density;
}
% endif

## Extends each path backward through the generations.
## `data` begins at time 0, and the series has `length` steps. `lineages` has each path's particle in the
## generation after these, and gets that in the first of them. `invalid` gets a time at which a density is NaN.
<%declare:kernel name="walk" scratch="running" local="ulong words[TILE + 2 * LANES]"
    takes="Data data, Draws draws, Parents kept, ulong record_size, uint t, uint steps, uint length, uint n, uint tries,
           const uint alive[1], uint size, uint lineages[size], ulong path_size, real paths[path_size], uint invalid[1]">
    const Parents stretch = parents_of(kept, row, n, COLUMNS);
    const uint end = *alive ? split(size, chunk + 1, chunks) : 0;
    for (uint first = split(size, chunk, chunks); first < end; first += PATHS) {
        const uint count = MIN(end - first, (uint)PATHS);
        for (uint k = steps; k-- > 0;) {
            const bool is_last = t + k + 1 == length;
            const Columns from = {stretch.particles.values + k * COLUMNS * stretch.particles.pitch, stretch.particles.pitch};
            global const ulong *sums = running + (ulong)k * n;
            if (!is_last && record_at(stretch, record_size, k)->stages)
                FOR_ITEMS(i, 0, count) lineages[first + i] = stretch.ancestors[(ulong)k * n + lineages[first + i]];
% if smooths:
            const clr_StepData step = step_data(data, 0, t + k + !is_last, t + k + !is_last, true);
            clr_Hoisted hoisted;
            if (!is_last) clr_step_prologue(step, &hoisted);
% endif
            for (uint attempt = 0; attempt < (is_last ? 1 : tries); attempt++) {
                BARRIER();  // the last words have been read
                fill_pairs(draws, ((ulong)(t + k) * MAX(tries, 1u) + attempt) * size + first, 2 * count, words);
                BARRIER();
                pick_by_weight(sums, n, words, count);
                if (is_last) FOR_ITEMS(i, 0, count) lineages[first + i] = words[2 * i];
% if smooths:
                else FOR_ITEMS(i, 0, count) {
                    global const real *next = paths + ((ulong)(first + i) * length + t + k + 1) * STATES;
                    const uint current = lineages[first + i], proposed = words[2 * i];
                    const real log_ratio = density_after(step, &hoisted, from, proposed, next, data.report, invalid)
                        - density_after(step, &hoisted, from, current, next, data.report, invalid);
                    const real uniform = ((real)(long)(words[2 * i + 1] >> 1) + 0.5f) * 0x1p-63f;
                    lineages[first + i] = current ^ ((current ^ proposed) & -(uint)(uniform < clr_exp(log_ratio)));
                }
% endif
            }
            FOR_ITEMS(i, 0, count) clr_FOR_COLUMNS(j, STATES)
                paths[((ulong)(first + i) * length + t + k) * STATES + j] = from.values[j * from.pitch + lineages[first + i]];
        }
    }
</%declare:kernel>
