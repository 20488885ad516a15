## One stage of butterfly resampling (Heine, Whiteley, Cemgil and Guldas).
##
## A block is `radix` members by `stride` columns, and each column is a group. A member's weight is
## the same in all columns, so they share the block's running sums from levels.cl.mako. A work-group holds
## those in local memory. A CPU holds the ancestors of some neighbouring columns there too, so its stages work
## in place. A GPU reads them from the stage before, which writes to another array.
##
## A work-item makes four picks from one random block. Each uniform has a high word of its own and a low word
## that the whole stage shares, so its marginal distribution has 64 bits.
##
## Options: generator, within (a local scheme), first (whether this is compiled for stage 0 only), and those of butterfly_tile.cl.mako.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("resampling/butterfly_tile")}
${include("random/draws")}

#define QUARTER ((RADIX + 3) / 4)
// A group's random blocks: for its picks, and then for its offset and rotation.
#define OWN_BLOCKS ${"0" if within == "systematic" else "QUARTER"}
#define GROUP_BLOCKS (OWN_BLOCKS + ${int(within != "multinomial")})

typedef struct {
    Draws draws;
    ulong shared;
    uint rotate;  // whether only some outputs are kept, so that each needs the right marginal distribution
} Stage;

// Splits the tile's picks into `parts` shares, and makes those of share number `part`.
INLINE void pick_tile(Stage s, MemberTile t, uint part, uint parts)
{
    const uint items = t.blocks * QUARTER << t.column_bits, each = ((items - 1) / parts / 32 + 1) * 32, block = t.first / RADIX;
    const ulong stratum = ULONG_MAX / RADIX;
    Picks picks;
    picks.n = 0;
    FOR_LANES(e, part * each, MIN(part * each + each, items)) {
        // Spare lanes, members and columns repeat the last, or are not stored.
        const vuint item = MIN(e + LANE_IDS, (vuint)(items - 1)), place = item >> t.column_bits;
        const vuint own_column = item - (place << t.column_bits), column = t.first_column + own_column;
        const vuint b = place / QUARTER, j = place - b * QUARTER;
        const vulong own = 1 + TO(ulong, (block + b) * t.stride + column) * GROUP_BLOCKS;
% if within != "systematic":
        const Block random = blocks_at(s.draws, own + TO(ulong, j));
% endif
% if within != "multinomial":
        const Block common = blocks_at(s.draws, own + OWN_BLOCKS);
        const vuint turn = s.rotate ? TO(uint, high_products(common.second, (ulong)RADIX << 32) >> 32) : (vuint)0;
% endif
        _Pragma("unroll") for (uint m = 0; m < 4; m++) {
            if (m * QUARTER >= RADIX) continue;
            const vuint wanted = j + m * QUARTER, member = MIN(wanted, (vuint)(RADIX - 1));
% if within == "systematic":
            vulong u = common.first;
% else:
            vulong u = (m < 2 ? random.first : random.second) >> (m % 2 * 32) << 32 | s.shared;
% endif
% if within != "multinomial":
            u = TO(ulong, MIN(member + turn, member + turn - RADIX)) * stratum + high_products(u, stratum);
% endif
            const vuint target = (t.first + b * RADIX + member) * t.stride + column;
            pick_ancestor(t, &picks, b, member, own_column, u, (wanted < RADIX) & (column < t.stride) ? target : (vuint)UINT_MAX);
        }
    }
    finish_picks(t, &picks);
}

## A row stops after `depths[row]` stages, or after `depth` if that is null. Until then its ancestors
## go from `earlier` to `between`, whose rows are `pitch` long.
<%declare:kernel name="pick"
    takes="Draws draws, const ulong running[], ulong pitch, const uint earlier[pitch], uint between[pitch],
           const uint depths[], uint depth, uint stage, uint radix, uint stride, uint rotate, uint size, uint ancestors[size], MemberMemory memory">
    const uint last = depths ? depths[row] : depth, members = (size - 1) / stride + 1;
    if (stage >= last) return;
% if first and layout == "gpu":
    stage = 0, stride = 1;  // which the compiler can then know
% endif
    MemberTile t = {radix, stride, 0, 0, UINT_MAX, 0, 0, memory, stage ? earlier : 0, stage + 1 == last ? ancestors : between, 0};
    const uint blocks = (members + RADIX - 1) / RADIX;
    t.kept = stage + 1 == last ? size : blocks * RADIX * stride;
    const Stage s = {draws, one_draw(draws, 0) >> 32, rotate};

% if layout == "cpu":
    // `groups` is the number in a tile: few enough that every chunk gets one, but four columns for the sake of
    // the cache, and no more than fit.
    const uint share = size / chunks / RADIX, groups = MIN(MAX(share, stride > 1 ? 4u : 1u), slots_for(stride) / RADIX);
    t.column_bits = MIN(31 - clz(groups), 32 - clz(stride - 1));
% else:
    // With 128 columns, stores fill whole lines, and the picks of a tile read from few.
    t.column_bits = MIN(7u, 32 - clz(stride - 1));
% endif
    const uint across = ((stride - 1) >> t.column_bits) + 1;
    const uint down = ${"across > 1 ? 1 : MIN(CAPACITY / RADIX, groups >> t.column_bits)" if layout == "cpu" else "CAPACITY / RADIX"};
    // If there are fewer tiles than chunks, a GPU splits each tile among several work-groups.
    const uint tiles = (blocks + down - 1) / down * across, parts = ${"MAX(chunks / tiles, 1u)" if layout == "gpu" else 1};
    const uint end = split(tiles * parts, chunk + 1, chunks);
    for (uint task = split(tiles * parts, chunk, chunks); task < end; task++) {
        const uint tile = task / parts, block = tile / across * down;
        t.first_column = tile % across << t.column_bits;
        BARRIER();  // the last sums have been read
        if (t.first != block * RADIX) {
            t.first = block * RADIX, t.blocks = MIN(down, blocks - block);
            t.sums = running + row * blocks * RADIX + t.first;
            load_sums(t);
        }
% if layout == "cpu":
        load_ancestors(t, members * stride);
% endif
        BARRIER();
        pick_tile(s, t, task - tile * parts, parts);
    }
</%declare:kernel>
