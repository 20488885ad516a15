## A shortcut for SIMD units: positions within a tile to 31 bits, with a bound on their error.
##
## If a sampling point may lie within the error of a position, the scheme recomputes the tile
## in exact integers, about one tile in twenty at 256 weights. So results do not depend on it.
${include("primitives/weights")}

// Positions are whole + x / 2^point, where the true x is in [estimate, estimate + error).
typedef struct {
    bool usable;
    uint whole, point, error;
    uint span;   // every x is below span * 2^point
    real rate;   // from a weight to its share of x
    CountsScan scan;
} Estimate;

// Sets up the estimate for a tile. `origin` is where the tile starts, in the fixed point of `scale`, with `point` fractional bits.
INLINE Estimate begin_estimate(Quantiser q, Scale scale, uint point, ulong origin, ulong tile_sum)
{
    Estimate e;
    // Starting one whole number early leaves room for the margin. At 0 that wraps, harmlessly.
    e.whole = (origin >> point) - 1;
    const ulong offspring = (scaled(scale, to_uint128(tile_sum)) >> point) + 4;
    e.usable = q.moderate && offspring <= 8 * TILE;
    e.span = offspring;
    // The second bound keeps one unit of an integer weight under a quarter of a unit of x.
    e.point = MIN((uint)clz(e.span | 1) - 1, point - 12);
    const int power = (int)(scale.up + e.point) - (int)(scale.down + point) + 52 - 64;
    e.rate = (real)scale.factor * power_of_two(power) * q.inverse;
    // Two roundings of 2^-24 either way; for each weight, up to 1 lost and 1/4 gained.
    const uint rounding = (e.span << e.point >> 23) + 4;
    e.error = 2 * rounding + TILE + TILE / 4;
    const uint fraction = origin << (64 - point) >> (64 - e.point);
    e.scan = lane_scan_counts_from((1u << e.point) + fraction - rounding - TILE / 4);
    return e;
}

// The estimates at the ends of the next LANES particles.
INLINE vuint next_estimates(Estimate *e, Quantiser q, vbits x)
{
    return lane_scan_counts(&e->scan, as_vuint(TO(int, moderate_weight(q, x) * e->rate)));
}
