## The effective sample size of a row, before any stage and after one.
${include("primitives/soft_double")}

// From the total of the weights, and the sum of their squares as weight_sums.cl.mako makes it.
INLINE soft_double initial_ess(soft_double total, uint128 squares)
{
    return soft_over(soft_times(total, total), uint128_to_soft(squares, -51));
}

// The square of a block's total. `exponent` is that of the row's total, which is below 2^63 on this scale.
INLINE uint128 squared_total(soft_double total, int exponent)
{
    const ulong x = soft_to_fixed(total, exponent);
    return product128(x, x);
}

// For equal weights within blocks of `block` particles. `last` is the total of the last block, which may be
// short, and `sum` that of the squared totals of the others.
INLINE soft_double ess_of(soft_double total, soft_double last, uint128 sum, uint n, ulong block)
{
    const soft_double squares = soft_plus(
        soft_over(uint128_to_soft(sum, 2 * (soft_exponent(total) - 61)), to_soft(block, 0)),
        soft_over(soft_times(last, last), to_soft((n - 1) % block + 1, 0)));
    const soft_double ess = soft_over(soft_times(total, total), squares);
    return block >= n ? to_soft(n, 0) : MIN(ess, to_soft(n, 0));
}
