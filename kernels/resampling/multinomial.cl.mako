## Multinomial resampling with sorted ancestors, in time linear in n + size.
##
## Parameters: those of team.cl.mako, kind, source.
<%namespace name="stages" file="stages.mako"/>
<%include file="common.cl.mako"/>
<%include file="positions.cl.mako"/>

typedef struct {
    Row row;
    Quantiser quantiser;
} Shares;

FN uint scan_shares(Shares s, uint t, local ulong *running)
{
    return scan_weights(s.row, s.quantiser, t, running);
}

<%include file="spacings.cl.mako"/>

<%stages:scheme_pipeline parameters="${['global wide *gap_sums, global uint *stored_gaps']}" scan="1" stages="${[
    ('sum_tiles', 'sum_part_tiles(r); sum_part_gaps(r, draws, size, words, gaps)'),
    ('carry_row', 'carry_tiles(r.team, r.sums, tiles_in(n)); carry_tiles(r.team, gaps.sums, tiles_in(size))'),
    ('emit', '''const Shares shares = {r, quantiser(row_top(r))};
    if (worth_drawing(r, size, out))
        merge_spacings(shares, draws, size, gaps, keys, points, owners, words, out)'''),
]}">
    DECLARE_MERGE();
    DECLARE_GAPS(gaps);
</%stages:scheme_pipeline>
