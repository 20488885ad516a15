## Puts weights in a random order, and afterwards turns places in that order back into particles.
##
## The order is a Feistel network on 2^b by ceil(n / 2^b) numbers, keyed by the row's two blocks.
## Few of its values are n or more, and those walk on along their cycle, which has to come back.
##
## Parameters: those of team.cl.mako, source.
<%namespace import="*" file="/runtime/defs.mako"/>
<%namespace name="stages" file="stages.mako"/>
<%include file="/runtime/team.cl.mako"/>
<%include file="/random/draws.cl.mako"/>
${edge_access("uint")}
${edge_access("bits")}
${lane_any("int")}

typedef struct {
    uint n, low_bits, highs;
    ulong keys[4];
} Order;

FN Order order_of(Draws draws, uint n)
{
    const uint low_bits = (33 - clz(n - 1)) / 2;
    const Block a = blocks_at(draws, 0), b = blocks_at(draws, 1);
    const Order order = {
        n, low_bits, ((n - 1) >> low_bits) + 1, {FIRST(a.first), FIRST(a.second), FIRST(b.first), FIRST(b.second)},
    };
    return order;
}

// 16 bits that depend on all of x.
FN vuint scramble(vuint x)
{
    x *= 0x9e3779b1u;
    return (x ^ x >> 15) * 0x85ebca6bu >> 16;
}

FN vuint particle_at(Order o, vuint place)
{
    const uint mask = (1u << o.low_bits) - 1;
    vint walking = place == place;
    do {
        vuint low = place & mask, high = place >> o.low_bits;
        _Pragma("unroll") for (uint k = 0; k < 4; k++) {
            high += scramble(low + (uint)o.keys[k]) * o.highs >> 16;
            high = MIN(high, high - o.highs);
            low = (low + scramble(high + (uint)(o.keys[k] >> 32))) & mask;
        }
        place = walking ? high << o.low_bits | low : place;
        walking = place >= o.n;
    } while (ANY(walking));
    return place;
}

APART void shuffle_part(Order o, uint part, uint parts, global const bits *weights, global bits *to)
{
    const uint end = part_begin(o.n, part + 1, parts);
    FOR_LANES(i, part_begin(o.n, part, parts), end) {
        const vuint k = particle_at(o, MIN(i + LANE_IDS, (vuint)(o.n - 1)));
        store_bits(to + i, end - i, ${by_lane("bits", "weights[k{}]")});
    }
}

APART void restore_part(Order o, uint part, uint parts, uint size, global uint *out)
{
    const uint end = part_begin(size, part + 1, parts);
    FOR_LANES(j, part_begin(size, part, parts), end)
        store_uint(out + j, end - j, particle_at(o, load_uint(out + j, end - j, 0)));
}

<%stages:drawing_pipeline
    parameters="${['global const bits *values, ulong values_offset, uint n, global bits *shuffled']}"
    stages="${[('reorder', 'shuffle_part(order, part, parts, values + values_offset + row * n, shuffled + row * n)'),
               ('restore', 'restore_part(order, part, parts, size, out)')]}">
    const Order order = order_of(draws, n);
</%stages:drawing_pipeline>
