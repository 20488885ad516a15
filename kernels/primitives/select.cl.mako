## One pass of the radix selection of quantile.cl.mako, for long rows. The host runs all the passes.
##
## A row of the grid is one quantile of one of the `n_rows` rows of values. Those come in tables of
## `together`, such as the states of one filter. A table has one row of weights and the ordinal of their
## largest, and its results begin `out_pitch` after those of the last. `weights` is null for equal weights, and a pitch of 0
## gives all tables the same. Unless `weight_rows` is null, a table has `weights_each` rows of weights, and that says which
## each of its rows of values takes.
##
## Options: those of quantile.cl.mako, with space = "global".
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/quantile")}

## A selection is kept as its target, and then its prefix and whether it has met a NaN.
${declare.scratch("uint128 chunk_bins[257 * chunks], uint128 row_bins[257], uint128 kept[2]")}

<%declare:kernel name="count" scratch="chunk_bins, kept" local="uint128 bins[BINS]"
    takes="const bits values[], ulong pitch, const bits weights[], ulong weights_pitch, const ulong maxima[],
           ulong n_rows, ulong together, ulong table_pitch, const uint weight_rows[], ulong weights_each, uint n, uint digit">
    const ulong r = row % n_rows, table = r / together, own = weight_rows ? table * weights_each + weight_rows[r % together] : table;
    const Weighted w = {
        values + table * table_pitch + r % together * pitch, weights ? weights + own * weights_pitch : 0, n,
        weights ? maxima[weights_pitch ? own : 0] : 0,
    };
    count_digits(w, chunk_begin(n, chunk, chunks), chunk_begin(n, chunk + 1, chunks), digit, digit ? kept[1].x : 0, bins);
    FOR_ITEMS(k, 0, BINS) chunk_bins[k * chunks + chunk] = bins[k];
</%declare:kernel>

<%declare:kernel name="join" scratch="chunk_bins, row_bins" takes="WorkGroup group">
    for (uint k = split(BINS, chunk, chunks), end = split(BINS, chunk + 1, chunks); k < end; k++) {
        uint128 sum = 0;
        FOR_ITEMS(j, 0, chunks) sum = add128(sum, chunk_bins[k * chunks + j]);
        sum = group_sum128(group, sum);
        if (LOCAL_ID == 0) row_bins[k] = sum;
    }
</%declare:kernel>

<%declare:kernel name="choose" per="row" scratch="row_bins, kept" local="uint128 bins[BINS]"
    takes="WorkGroup group, const ulong fractions[], ulong n_rows, ulong together, uint digit, ulong out_pitch, ulong level_pitch, bits out[]">
    FOR_ITEMS(k, 0, BINS) bins[k] = row_bins[k];
    Selection s = {(uint128)0, 0, false};
    if (digit) s.prefix = kept[1].x, s.target = kept[0], s.is_nan = kept[1].y;
    GLOBAL_BARRIER();
    s = choose_digit(group, s, digit, fractions[row / n_rows], bins);
    if (LOCAL_ID > 0) return;
    kept[0] = s.target;
    kept[1] = (uint128)(s.prefix, s.is_nan);
    out[row % n_rows / together * out_pitch + row / n_rows * level_pitch + row % together] = selected(s);
</%declare:kernel>
