## A pipeline that draws `size` ancestors for each row, into `out`, from `draws`.
<%namespace name="defs" file="/runtime/defs.mako"/>
<%namespace name="primitives" file="/primitives/stages.mako"/>

<%!
    DRAWS = [
        "ulong draws_key, ulong draws_low, ulong draws_high",
        "global const ulong *draws_words, ulong draws_count, ulong blocks_per_row",
    ]
    ANCESTORS = ["global uint *ancestors, ulong ancestors_offset, uint size"]
%>

<%def name="scheme_pipeline(parameters, stages, scan=3)">
<%
    prologue = capture(caller.body).strip()
%>
<%primitives:row_pipeline parameters="${DRAWS + ANCESTORS + parameters}" stages="${stages}" scan="${scan}">
    DECLARE_DRAWS(draws, row * blocks_per_row);
    global uint *out = ancestors + ancestors_offset + row * size;
    ${prologue}
</%primitives:row_pipeline>
</%def>

## The same, after a stage that fills `table` (table.cl.mako).
<%def name="table_pipeline(parameters, stages)">
<%
    common = ["global long *table_positions, global uint *table_guide, uint guide_bits"]
    tabulate = [("tabulate", "if (usable(row_top(r))) tabulate_part(r, table, running, ends, heads)")]
    prologue = capture(caller.body).strip()
%>
<%self:scheme_pipeline parameters="${common + parameters}" stages="${tabulate + stages}">
    DECLARE_TABLE(table);
    local ulong running[TILE];
    local uint ends[TILE], heads[HEADS];
    ${prologue}
</%self:scheme_pipeline>
</%def>

## The same for kernels that do not read the weights, and so have no Row.
<%def name="drawing_pipeline(parameters, stages)">
<% prologue = capture(caller.body).strip() %>
<%defs:pipeline parameters="${DRAWS + ANCESTORS + parameters}" stages="${stages}">
    DECLARE_DRAWS(draws, row * blocks_per_row);
    global uint *out = ancestors + ancestors_offset + row * size;
    ${prologue}
</%defs:pipeline>
</%def>
