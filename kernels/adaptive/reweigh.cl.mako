## The weights after the last stage: each block's mean, on the scale of the weights that were given.
## A row that had no stage keeps its weights and its particles.
##
## Options: kind.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/weights")}
${include("adaptive/absolute")}
${include("adaptive/progress")}

// Replaces each block's total by the bits of its mean.
<%declare:kernel name="average"
    takes="Row weights, const Progress progress[1], ulong pitch, soft_double levels[pitch]">
    if (!weights.wanted) return;
    const Progress p = *progress;
    const Quantiser q = quantiser(p.maximum);
    const uint count = (weights.n - 1) / p.block + 1;
    const soft_double each = soft_over(to_soft(1, 0), to_soft(p.block, 0));
    const soft_double last = to_soft((weights.n - 1) % p.block + 1, 0);
    global soft_double *level = levels + p.offset;
    FOR_CHUNK(b, count, chunk, chunks)
        level[b] = absolute(q, b + 1 < count ? soft_times(level[b], each) : soft_over(level[b], last));
</%declare:kernel>

## Of a row's `depths`, at most `most_stages` count as stages.
<%declare:kernel name="broadcast"
    takes="Row weights, const Progress progress[1], ulong pitch, const soft_double levels[pitch], const uint depths[1],
           uint most_stages, ulong stages_pitch, uint stages[stages_pitch], bits new_weights[weights.n], uint ancestors[weights.n]">
    const uint n = weights.n, block = MIN(progress->block, (ulong)n);
    global const soft_double *level = levels + progress->offset;
    if (leads(weights)) *stages = MIN(*depths, most_stages);
    if (!weights.wanted) {
        FOR_CHUNK(i, n, chunk, chunks) new_weights[i] = weights.values[i], ancestors[i] = i;
        return;
    }
% if layout == "cpu":
    const uint end = split(n, chunk + 1, chunks);
    for (uint i = split(n, chunk, chunks), b = i / block; i < end; b++) {
        const bits mean = level[b];
        for (const uint stop = MIN((b + 1) * block, end); i < stop; i++) new_weights[i] = mean;
    }
% else:
    FOR_CHUNK(i, n, chunk, chunks) new_weights[i] = level[i / block];
% endif
</%declare:kernel>
