## Running sums as positions in [0, span], for 2^61 <= span <= 2^62.
##
## Particle i owns the points in [position(i - 1), position(i)). A position is a non-decreasing
## function of the exact sum alone, from 0 to exactly the span. So every point below the span has
## an owner, and no weightless particle owns any.

typedef struct {
    Scale scale;
    long span;
} Ruler;

FN Ruler ruler(wide total, ulong span)
{
    Ruler m = {scale_between(total, span), span};
    m.scale.factor += 8;  // rounds up past all that `scaled` drops
    return m;
}

FN long position(Ruler m, wide sum)
{
    const long x = scaled(m.scale, sum);
    return MIN(x, m.span);
}

// A tile of sorted points. Its k-th is at offset + points[k], and is output number first + k.
typedef struct {
    uint source;  // tiles with one source have the same points[]
    uint length;
    long offset, first;
} PointTile;

FN vlong positions(Ruler m, wide base, vulong running)
{
    const vlong x = as_vlong(scaled_lanes(m.scale, base, running));
    return MIN(x, (vlong)m.span);
}
