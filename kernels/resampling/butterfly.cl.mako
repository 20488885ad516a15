## One stage of butterfly resampling (Heine, Whiteley, Cemgil and Guldas).
##
## A block is `radix` members by `stride` columns, and each column is a group. A member's weight is
## the same in all columns, so they share the block's running sums from levels.cl.mako. A work-group holds
## those in local memory, with the ancestors of some neighbouring columns: it transposes them there,
## so that reads and writes coalesce, and the stage can work in place.
##
## A work-item makes four picks from one random block. Each uniform is a word of its own and one
## that the stage shares, so each alone has 64 bits.
##
## Options: generator, within (a local scheme), radix (0 for any up to the capacity), capacity (the
## running sums in local memory).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="by_lane" file="/runtime/defs.mako"/>
${include("primitives/uint128")}
${include("random/draws")}
<%
    # The ancestors in local memory. Sixteen columns are a cache line. On a GPU, more than 48 KiB
    # would leave compute units idle. The compiler may need 256 bytes for itself.
    budget = min(target.local_memory, 2**18 if layout == "cpu" else 48 * 1024) - 256
    room = max((budget - 8 * capacity) // 4, capacity)
    slots = min(max(16 * (radix or capacity), 4096), 1 << room.bit_length() - 1)
%>
#define RADIX ${f"{radix}u" if radix else "s.radix"}
#define QUARTER ((RADIX + 3) / 4)
// A group's random blocks: for its picks, and then for its offset and rotation.
#define OWN_BLOCKS ${"0" if within == "systematic" else "QUARTER"}
#define GROUP_BLOCKS (OWN_BLOCKS + ${int(within != "multinomial")})

typedef struct {
    uint radix, stride;
    uint rotate;        // whether only some outputs are kept, so that each alone needs the right law
    uint column_bits;   // a tile has 2^column_bits columns
    uint held, kept;    // the ancestors that are read, and written
    Draws draws;
    ulong shared;
    local ulong *sums;
    local uint *before;
    global const uint *from;  // null in the first stage
    global uint *to;
} Stage;

// The members that own the points x[]. The searches take turns, since each alone would wait on its loads.
INLINE void search(Stage s, const uint *first, const ulong *x, uint *found)
{
    local const ulong *at[LANES];
    _Pragma("unroll") for (uint k = 0; k < LANES; k++) at[k] = s.sums + first[k];
#define HALVE(step) _Pragma("unroll") for (uint k = 0; k < LANES; k++) at[k] += (size_t)(at[k][(step) - 1] <= x[k]) * (step)
% if radix:
    ## Constant steps compile to arithmetic, where a loop would compile to branches.
<% left = radix %>\
% while left > 1:
    HALVE(${left // 2});
<% left -= left // 2 %>\
% endwhile
% else:
    for (uint left = RADIX; left > 1; left -= left / 2) HALVE(left / 2);
% endif
    _Pragma("unroll") for (uint k = 0; k < LANES; k++) found[k] = at[k] - s.sums;
}

INLINE void pick_tile(Stage s, uint block, uint blocks, uint first_column)
{
    const uint items = blocks * QUARTER << s.column_bits, mask = (1u << s.column_bits) - 1;
    const ulong stratum = ULONG_MAX / RADIX;
    FOR_LANES(e, 0, items) {
        // Spare lanes and columns repeat the last, or are not stored.
        const vuint item = MIN(e + LANE_IDS, (vuint)(items - 1)), place = item >> s.column_bits;
        const vuint column = first_column + (item & mask), b = place / QUARTER, j = place - b * QUARTER;
        const vulong own = 1 + TO(ulong, (block + b) * s.stride + column) * GROUP_BLOCKS;
        const vuint first = b * RADIX;
        const vulong total = ${by_lane("ulong", "s.sums[first{} + RADIX - 1]")};
% if within != "systematic":
        const Block random = blocks_at(s.draws, own + TO(ulong, j));
% endif
% if within != "multinomial":
        const Block common = blocks_at(s.draws, own + OWN_BLOCKS);
        const vuint turn = s.rotate ? TO(uint, high_products(common.second, (ulong)RADIX << 32) >> 32) : (vuint)0;
% endif
        for (uint m = 0; m < 4 && m * QUARTER < RADIX; m++) {
            const vuint member = j + m * QUARTER;
% if within == "systematic":
            vulong u = common.first;
% else:
            vulong u = (m < 2 ? random.first : random.second) >> (m % 2 * 32) << 32 | s.shared;
% endif
% if within != "multinomial":
            const vuint turned = MIN(member, (vuint)(RADIX - 1)) + turn;
            u = TO(ulong, MIN(turned, turned - RADIX)) * stratum + high_products(u, stratum);
% endif
            // A group without weight stays as it is.
            const vuint stay = TO(int, total == 0) ? first + member : (vuint)UINT_MAX;
            const vuint target = (member < RADIX) & (column < s.stride)
                ? (block * RADIX + first + member) * s.stride + column : (vuint)UINT_MAX;
            ulong x[LANES];
            uint firsts[LANES], found[LANES], targets[LANES];
            STORE(private, ulong, x, high_products(u, total));
            STORE(private, uint, firsts, first);
            search(s, firsts, x, found);
            const vuint chosen = stay == UINT_MAX ? LOAD(private, uint, found) : stay;
            STORE(private, uint, found, s.from ? chosen << s.column_bits | (item & mask) : block * RADIX + chosen);
            STORE(private, uint, targets, target);
            _Pragma("unroll") for (uint k = 0; k < LANES; k++)
                if (targets[k] < s.kept) s.to[targets[k]] = s.from ? s.before[found[k]] : found[k];
        }
    }
}

NOINLINE void pick_chunk(Stage s, uint all_blocks, uint chunk, uint chunks, global const ulong *sums)
{
    const uint columns = 1u << s.column_bits, across = (s.stride + columns - 1) / columns;
    const uint down = across > 1 ? 1 : MIN(${capacity} / RADIX, ${slots} / RADIX >> s.column_bits);
    const uint tiles = (all_blocks + down - 1) / down * across, end = split(tiles, chunk + 1, chunks);
    for (uint tile = split(tiles, chunk, chunks); tile < end; tile++) {
        const uint block = tile / across * down, blocks = MIN(down, all_blocks - block);
        const uint first_column = tile % across * columns, members = blocks * RADIX;
        const uint width = MIN(columns, s.stride - first_column), origin = block * RADIX * s.stride + first_column;
        BARRIER();  // the last tile has been read
        FOR_ITEMS(k, 0, members) s.sums[k] = sums[block * RADIX + k];
% if layout == "cpu":
        for (uint k = 0, i = origin; s.from && k < members && i < s.held; k++, i += s.stride)
            for (uint c = 0; c < width; c++) s.before[k * columns + c] = s.from[i + c];
% else:
        if (s.from) FOR_ITEMS(e, 0, members * columns) {
            const uint c = e & (columns - 1), i = origin + (e >> s.column_bits) * s.stride + c;
            if (c < width && i < s.held) s.before[e] = s.from[i];
        }
% endif
        GLOBAL_BARRIER();  // the ancestors have been read before any is replaced
        pick_tile(s, block, blocks, first_column);
    }
}

## A row stops after `depths[row]` stages, or after `depth` if that is null. Until then its ancestors
## are in `between`, whose rows are `pitch` long.
<%declare:kernel name="pick"
    takes="Draws draws, const ulong running[], ulong pitch, uint between[pitch], const uint depths[], uint depth,
           uint stage, uint radix, uint stride, uint rotate, uint size, uint ancestors[size]"
    local="ulong sums[${str(capacity)}], uint before[${str(slots)}]">
    const uint last = depths ? depths[row] : depth, members = (size - 1) / stride + 1;
    if (stage >= last) return;
    const uint blocks = (members + radix - 1) / radix;
    const uint widest = 31 - clz(${slots} / radix), needed = 32 - clz(stride - 1);
    const Stage s = {
        radix, stride, rotate, MIN(widest, needed), members * stride,
        stage + 1 == last ? size : blocks * radix * stride, draws, one_draw(draws, 0) >> 32,
        sums, before, stage ? between : 0, stage + 1 == last ? ancestors : between,
    };
    pick_chunk(s, blocks, chunk, chunks, running + row * blocks * radix);
</%declare:kernel>
