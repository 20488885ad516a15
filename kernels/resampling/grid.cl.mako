## The exact rule of systematic resampling: the particles whose integer weights sum to C have
## floor(size * C / total + u) offspring, where u has 64 bits.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/uint128")}

// `offset` is floor(u * total). `scale` takes a sum to a number of offspring, with `point` fractional
// bits, and `u` is in the same fixed point.
${declare.record("PointGrid", "uint128 total, uint128 offset, ulong size, Scale scale, ulong u, uint point")}

INLINE PointGrid make_grid(uint128 total, ulong size, ulong u)
{
    const uint point = fraction_bits(size);
    const PointGrid g = {
        total, add128(product128(total.y, u), to_uint128(mul_hi(total.x, u))),
        size, scale_between(total, size << point), u >> (64 - point), point,
    };
    return g;
}

// floor((size * sum + offset) / total). The estimate is right or one short. The products may wrap,
// but their difference is less than the total, so its sign is right.
INLINE ulong grid_points_below(PointGrid g, uint128 sum)
{
    const ulong estimate = (scaled(g.scale, sum) + g.u) >> g.point;
    const uint128 reached = add128(mul128(sum, g.size), g.offset);
    return estimate + ((long)sub128(reached, mul128(g.total, estimate + 1)).y >= 0);
}
