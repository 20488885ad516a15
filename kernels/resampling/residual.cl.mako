## Residual resampling: the whole part of each particle's expected offspring, in order, and after
## those a sorted multinomial sample from the fractions.
##
## Parameters: those of team.cl.mako, kind, source.
<%namespace name="stages" file="stages.mako"/>
<%include file="common.cl.mako"/>
<%include file="positions.cl.mako"/>
<%include file="expected.cl.mako"/>

// The sums of its row are those of the whole parts as Counts, and of the fractions as Shares.
typedef struct {
    Row row;
    Divider divider;
} Counts;
typedef Counts Shares;

FN Counts with_sums(Row r, Divider d, global wide *sums)
{
    Counts c = {r, d};
    c.row.sums = sums;
    return c;
}

FN uint offspring_at(Counts c, wide sum) { return sum.x; }

FN uint fill_ends(Counts c, Tile tile, local uint *ends)
{
    const uint t = tile.number;
    const uint length = tile_length(c.row.n, t * TILE);
    FOR_LANES(i, 0, length) {
        vuint whole;
        split_expected(c.divider, load_values(c.row, t * TILE + i), &whole);
        STORE(local, uint, ends + i, whole);
    }
    scan_counts(c.row.team, ends, length, tile.before.x);
    return length;
}

FN uint scan_shares(Shares s, uint t, local ulong *running)
{
    const uint length = tile_length(s.row.n, t * TILE);
    vuint whole;
    SYNC();  // the last tile has been read
    FOR_LANES(i, 0, length)
        STORE(local, ulong, running + i, split_expected(s.divider, load_values(s.row, t * TILE + i), &whole));
    scan_tile(s.row.team, running, length);
    return length;
}

<%include file="expand.cl.mako"/>
<%include file="spacings.cl.mako"/>

APART void split_part(Row r, uint size, global wide *wholes, global wide *fractions)
{
    const Divider d = divider(r, size);
    FOR_TILES(first, r) {
        vuint counts = 0, whole;
        vulong rests = 0;
        FOR_LANES(i, first, first + tile_length(r.n, first)) {
            rests += split_expected(d, load_values(r, i), &whole);
            counts += whole;
        }
        wide both;
        team_scan_wide(r.team, (wide)(lane_sum(rests), lane_sum(TO(ulong, counts))), &both);
        if (ITEM == 0) fractions[first / TILE] = widen(both.x), wholes[first / TILE] = widen(both.y);
    }
}

APART void copy_part(Row r, uint size, global wide *wholes, local uint *ends, local uint *heads,
                     global uint *out)
{
    const Counts c = with_sums(r, divider(r, size), wholes);
    expand_part(c, wholes[tiles_in(r.n)].x, ends, heads, out);
}

#define ACTIVE (size > 0 && usable(row_top(r)))
#define LEFT (size - (uint)wholes[tiles_in(n)].x)

<%stages:scheme_pipeline parameters="${['global wide *gap_sums, global uint *stored_gaps, global wide *splits']}" stages="${[
    ('split', 'if (ACTIVE) split_part(r, size, wholes, fractions)'),
    ('carry_splits_row', 'carry_tiles(r.team, wholes, tiles_in(n)); carry_tiles(r.team, fractions, tiles_in(n))'),
    ('copy', '''if (worth_drawing(r, size, out)) {
        copy_part(r, size, wholes, ends, heads, out);
        sum_part_gaps(r, draws, LEFT, words, gaps);
    }'''),
    ('carry_gaps_row', 'if (ACTIVE) carry_tiles(r.team, gaps.sums, tiles_in(LEFT))'),
    ('emit', '''if (ACTIVE && LEFT > 0)
        merge_spacings(with_sums(r, divider(r, size), fractions), draws, LEFT, gaps, keys, points,
                       owners, words, out + size - LEFT)'''),
]}">
    DECLARE_MERGE();
    DECLARE_GAPS(gaps);
    local uint ends[TILE], heads[HEADS];
    global wide *wholes = splits + 2 * row * (tiles_in(n) + 1), *fractions = wholes + tiles_in(n) + 1;
</%stages:scheme_pipeline>
