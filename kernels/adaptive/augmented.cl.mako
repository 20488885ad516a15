## One stage of augmented resampling, by a sparse matrix A in compressed rows.
## Output i takes the weight (A w)_i, and the ancestor of j with probability A_ij w_j / (A w)_i.
##
## Parameters: those of team.cl.mako, source.
<%namespace name="stages" file="/resampling/stages.mako"/>
<%include file="/runtime/team.cl.mako"/>
<%include file="/primitives/wide.cl.mako"/>
<%include file="/random/draws.cl.mako"/>
<%include file="soft.cl.mako"/>

typedef struct {
    global const uint *starts, *columns;
    global const soft *entries, *weights;
} Product;

FN soft term(Product p, uint k) { return soft_times(p.entries[k], p.weights[p.columns[k]]); }

FN soft weight_of(Product p, uint i)
{
    soft top = 0;
    wide sum = 0;
    for (uint k = p.starts[i]; k < p.starts[i + 1]; k++) top = MAX(top, term(p, k));
    for (uint k = p.starts[i]; k < p.starts[i + 1]; k++)
        sum = wide_add(sum, widen(soft_to_fixed(term(p, k), soft_exponent(top))));
    return wide_to_soft(sum, soft_exponent(top) - 61);
}

// The last column with any weight takes what rounding leaves. With none, the output stays.
FN uint choice_of(Product p, uint i, soft total, ulong u)
{
    const int exponent = soft_exponent(total);
    long left = high_product(u, soft_to_fixed(total, exponent));
    uint chosen = i;
    for (uint k = p.starts[i]; k < p.starts[i + 1] && left >= 0; k++) {
        const ulong w = soft_to_fixed(term(p, k), exponent);
        chosen = w ? p.columns[k] : chosen;
        left -= w;
    }
    return chosen;
}

## Stages take turns with the two halves of each row of `work`.
<%stages:drawing_pipeline parameters="${[
    'global const uint *starts, global const uint *columns, global const soft *entries',
    'global soft *levels, ulong pitch, ulong from, ulong to, global const uint *depths, uint stage, global uint *work']}"
    stages="${[
    ('weigh', 'if (stage < depths[row]) FOR_SHARE(i, size, part, parts) next[i] = weight_of(p, i)'),
    ('pick', '''if (stage < depths[row]) FOR_SHARE(i, size, part, parts) {
        const uint j = choice_of(p, i, next[i], one_draw(draws, i));
        after[i] = stage ? before[j] : j;
    }''')]}">
    const Product p = {starts, columns, entries, levels + row * pitch + from};
    global soft *next = levels + row * pitch + to;
    global const uint *before = work + (2 * row + 1 - stage % 2) * size;
    global uint *after = stage + 1 == depths[row] ? out : work + (2 * row + stage % 2) * size;
</%stages:drawing_pipeline>
