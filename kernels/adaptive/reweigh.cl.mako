## The weights after the last stage: each block's mean, on the scale of the weights that were given.
## A row that had no stage keeps its weights and its particles.
##
## Parameters: those of team.cl.mako, kind.
<%namespace name="stages" file="/primitives/stages.mako"/>
<%include file="/primitives/weights.cl.mako"/>
<%include file="relative.cl.mako"/>

% if kind == "log":
<%include file="/primitives/log.cl.mako"/>

FN bits absolute(Quantiser q, soft w)
{
    const real mantissa = as_${real}((bits)((w << 12 >> (63 - MANTISSA)) + 1) / 2 + ((bits)BIAS << MANTISSA));
    return w ? as_${"uint" if real == "float" else "ulong"}(as_${real}(q.top) + FIRST(logarithm(mantissa, soft_exponent(w)))) : NOTHING;
}
% else:
FN bits absolute(Quantiser q, soft w)
{
    const int field = true_exponent(q) + soft_exponent(w), down = 62 - MANTISSA + MAX(1 - field, 0);
    const ulong mantissa = down < 64 ? ((soft_leading(w) >> down) + 1) >> 1 : 0;
    const bits x = ((bits)(MAX(field, 1) - 1) << MANTISSA) + mantissa;
    return w ? MIN(x, INFINITE - 1) : 0;
}
% endif

// Replaces each block's total by the bits of its mean.
APART void average_part(Row r, Progress p, global soft *level)
{
    const Quantiser q = quantiser(p.top);
    const uint count = (r.n - 1) / p.block + 1;
    const soft each = soft_over(to_soft(1, 0), to_soft(p.block, 0)), last = to_soft((r.n - 1) % p.block + 1, 0);
    FOR_SHARE(b, count, r.part, r.parts)
        level[b] = absolute(q, b + 1 < count ? soft_times(level[b], each) : soft_over(level[b], last));
}

APART void spread_part(Row r, Progress p, global const soft *level, global bits *weights, global uint *out)
{
    const uint block = MIN(p.block, (ulong)r.n);
    if (!r.wanted) {
        FOR_SHARE(i, r.n, r.part, r.parts) weights[i] = r.values[i], out[i] = i;
        return;
    }
% if layout == "cpu":
    const uint end = share(r.n, r.part + 1, r.parts);
    for (uint i = share(r.n, r.part, r.parts), b = i / block; i < end; b++) {
        const bits mean = level[b];
        for (const uint stop = MIN((b + 1) * block, end); i < stop; i++) weights[i] = mean;
    }
% else:
    FOR_SHARE(i, r.n, r.part, r.parts) weights[i] = level[i / block];
% endif
}

## The gate holds each row's depth, of which at most `most` count as stages.
<%stages:row_pipeline scan="0" parameters="${[
    'global const Progress *progress, global soft *levels, ulong pitch',
    'global bits *weights, global uint *ancestors, global uint *stages, uint most']}" stages="${[
    ('average', 'if (r.wanted) average_part(r, progress[row], level)'),
    ('spread', '''spread_part(r, progress[row], level, weights + row * n, ancestors + row * n);
    if (leads(r)) stages[row] = MIN(gate[row], most)''')]}">
    global soft *level = levels + row * pitch + progress[row].offset;
</%stages:row_pipeline>
