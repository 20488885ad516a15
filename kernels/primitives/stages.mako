## A pipeline over the rows of an array of weights, in which `r` is the Row.
<%namespace name="defs" file="/runtime/defs.mako"/>

## Of the exact scan's three stages, those from `skip` up to `scan` run before the given ones.
## `gate` is null, or has a number for each row that is 0 if the row is to be left alone.
<%def name="row_pipeline(parameters, stages, scan=3, skip=0)">
<%
    common = [
        "global const bits *values, ulong values_offset, uint n",
        "global const uint *gate, ulong verdicts_end, global wide *work",
    ]
    exact_scan = [
        ("find_tops", "find_part_top(r)"),
        ("sum_tiles", "sum_part_tiles(r)"),
        ("carry_row", "carry_tiles(r.team, r.sums, tiles_in(n))"),
    ]
    prologue = capture(caller.body).strip()
%>
<%defs:pipeline parameters="${common + parameters}" stages="${exact_scan[int(skip):int(scan)] + stages}">
    DECLARE_ROW(r);
    ${prologue}
</%defs:pipeline>
</%def>
