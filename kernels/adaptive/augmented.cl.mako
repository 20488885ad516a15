## One stage of augmented resampling, by a sparse matrix A in compressed rows.
## Output i takes the weight (A w)_i, and the ancestor of j with probability A_ij w_j / (A w)_i.
##
## Options: generator.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/soft_double")}
${include("random/draws")}

${declare.struct("Matrix", "const uint starts[], const uint columns[], const soft_double entries[]")}
typedef struct {
    Matrix a;
    global const soft_double *weights;
} Product;

INLINE soft_double term(Product p, uint k) { return soft_times(p.a.entries[k], p.weights[p.a.columns[k]]); }

INLINE soft_double weight_of(Product p, uint i)
{
    soft_double maximum = 0;
    uint128 sum = 0;
    for (uint k = p.a.starts[i]; k < p.a.starts[i + 1]; k++) maximum = MAX(maximum, term(p, k));
    for (uint k = p.a.starts[i]; k < p.a.starts[i + 1]; k++)
        sum = add128(sum, to_uint128(soft_to_fixed(term(p, k), soft_exponent(maximum))));
    return uint128_to_soft(sum, soft_exponent(maximum) - 61);
}

// Picks the column for output i by the uniform u. The last column with any weight takes what rounding leaves.
// If no column has weight, this returns i.
INLINE uint choice_of(Product p, uint i, soft_double total, ulong u)
{
    const int exponent = soft_exponent(total);
    long left = high_product(u, soft_to_fixed(total, exponent));
    uint chosen = i;
    for (uint k = p.a.starts[i]; k < p.a.starts[i + 1] && left >= 0; k++) {
        const ulong w = soft_to_fixed(term(p, k), exponent);
        chosen = w ? p.a.columns[k] : chosen;
        left -= w;
    }
    return chosen;
}

## `before` and `after` are the weights. A row stops after `depths` stages.
<%declare:kernel name="weigh"
    takes="Matrix matrix, ulong pitch, const soft_double before[pitch], soft_double after[pitch], const uint depths[1],
           uint stage, uint size">
    const Product p = {matrix, before};
    if (stage < *depths) FOR_CHUNK(i, size, chunk, chunks) after[i] = weight_of(p, i);
</%declare:kernel>

## Until a row's last stage, the stages write their ancestors to alternate halves of `between`.
<%declare:kernel name="pick"
    takes="Matrix matrix, ulong pitch, const soft_double before[pitch], soft_double after[pitch], const uint depths[1],
           uint stage, uint size, Draws draws, uint between[2 * size], uint ancestors[size]">
    const Product p = {matrix, before};
    global const uint *from = between + (1 - stage % 2) * size;
    global uint *to = stage + 1 == *depths ? ancestors : between + stage % 2 * size;
    if (stage < *depths) FOR_CHUNK(i, size, chunk, chunks) {
        const uint j = choice_of(p, i, after[i], one_draw(draws, i));
        to[i] = stage ? from[j] : j;
    }
</%declare:kernel>
