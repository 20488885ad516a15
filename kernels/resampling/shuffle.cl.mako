## Puts weights in a random order, and afterwards turns places in that order back into particles.
##
## The order is a Feistel network on 2^b by ceil(n / 2^b) numbers, keyed by the row's two blocks.
## Few of its values are n or more, and the network is applied to those again until they are in range (cycle walking).
##
## Options: generator.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="by_lane" file="/runtime/defs.mako"/>
${include("random/draws")}
${include("runtime/lanes")}
${include("runtime/edges", type="uint")}
${include("runtime/edges", type="bits")}

typedef struct {
    uint n, low_bits, highs;
    ulong keys[4];
} Order;

INLINE Order order_of(Draws draws, uint n)
{
    const uint low_bits = (33 - clz(n - 1)) / 2;
    const Block a = blocks_at(draws, 0), b = blocks_at(draws, 1);
    const Order order = {
        n, low_bits, ((n - 1) >> low_bits) + 1, {FIRST(a.first), FIRST(a.second), FIRST(b.first), FIRST(b.second)},
    };
    return order;
}

// 16 bits that depend on all of x.
INLINE vuint scramble(vuint x)
{
    x *= 0x9e3779b1u;
    return (x ^ x >> 15) * 0x85ebca6bu >> 16;
}

INLINE vuint particle_at(Order o, vuint place)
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
    } while (any_int(walking));
    return place;
}

<%declare:kernel name="reorder" takes="Draws draws, uint n, const bits weights[n], bits shuffled[n]">
    const Order order = order_of(draws, n);
    const uint end = chunk_begin(n, chunk + 1, chunks);
    FOR_LANES(i, chunk_begin(n, chunk, chunks), end) {
        const vuint k = particle_at(order, MIN(i + LANE_IDS, (vuint)(n - 1)));
        store_bits(shuffled + i, end - i, ${by_lane("bits", "weights[k{}]")});
    }
</%declare:kernel>

<%declare:kernel name="restore" takes="Draws draws, uint n, uint size, uint ancestors[size]">
    const Order order = order_of(draws, n);
    const uint end = chunk_begin(size, chunk + 1, chunks);
    FOR_LANES(j, chunk_begin(size, chunk, chunks), end)
        store_uint(ancestors + j, end - j, particle_at(order, load_uint(ancestors + j, end - j, 0)));
</%declare:kernel>
