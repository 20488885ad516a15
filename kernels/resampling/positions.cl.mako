## Running sums as positions in [0, span], for 2^61 <= span <= 2^62.
##
## Particle i owns the points in [position(i - 1), position(i)). A position is a non-decreasing
## function of the exact sum alone, from 0 to exactly the span. So every point below the span has
## an owner, and no weightless particle owns any.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/uint128")}

${declare.record("PositionScale", "Scale scale, long span")}

INLINE PositionScale position_scale(uint128 total, ulong span)
{
    PositionScale m = {scale_between(total, span), span};
    m.scale.factor += 8;  // rounds up past all that `scaled` drops
    return m;
}

INLINE long position(PositionScale m, uint128 sum)
{
    const long x = scaled(m.scale, sum);
    return MIN(x, m.span);
}

// A tile of sorted points. Its k-th is at offset + points[k], and is output number first + k.
typedef struct {
    uint stored_tile;  // tiles that have this in common have the same points[]
    uint length;
    long offset, first;
} PointTile;

INLINE vlong positions(PositionScale m, uint128 base, vulong running)
{
    const vlong x = as_vlong(scaled_lanes(m.scale, base, running));
    return MIN(x, (vlong)m.span);
}
