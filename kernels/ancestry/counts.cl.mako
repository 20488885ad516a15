## The load-balancing search over a row of offspring counts.
##
## Options: kind = "integer", surplus (whether each particle's first copy is left out).
<%namespace import="load_balancing_search" file="/primitives/load_balance.mako"/>
${include("primitives/rows")}

% if surplus:
INLINE vuint copies(vbits x) { return MAX(x, (vuint)1) - 1; }
% else:
// A negative or huge count becomes 2^31, which no valid total reaches.
INLINE vuint copies(vbits x) { return TO(uint, MIN(x, (vbits)1 << 31)); }
% endif

typedef struct {
    Row row;
} Counts;

INLINE uint offspring_at(Counts c, uint128 sum) { return sum.x; }

% if layout == "gpu":
INLINE void terms_of(Counts c, const bits *values, ulong *terms) { FOR_OWN(k) terms[k] = copies(values[k]); }
% else:
INLINE uint fill_cumulative(Counts c, Tile tile, local ulong *running, local uint *cumulative)
{
    const uint first = tile.number * TILE, length = tile_length(c.row.n, first);
    FOR_LANES(i, 0, length) STORE(local, uint, cumulative + i, copies(load_values(c.row, first + i)));
    scan_counts(c.row.group, cumulative, length, tile.before.x);
    return length;
}
% endif

${load_balancing_search("Counts")}
