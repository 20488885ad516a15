## The uniforms of a tile of a butterfly stage, and the picks that they make.
##
## A work-item makes four picks from one random block. Each uniform has a high word of its own and a low word
## that the whole stage shares, so its marginal distribution has 64 bits.
##
## Options: generator, within (a local scheme), and those of tile.cl.mako.
${include("butterfly/tile")}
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

INLINE ulong shared_word(Draws draws) { return one_draw(draws, 0) >> 32; }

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
