## Independent draws from a table that is already filled.
##
## Parameters: those of team.cl.mako, source.
<%namespace import="*" file="/runtime/defs.mako"/>
<%namespace name="stages" file="stages.mako"/>
<%include file="/runtime/team.cl.mako"/>
<%include file="/random/draws.cl.mako"/>
${edge_access("uint")}
<%include file="table.cl.mako"/>

<%stages:drawing_pipeline
    parameters="${['uint n, global long *table_positions, global uint *table_guide, uint guide_bits']}"
    stages="${[('emit', 'draw_part(table, draws, size, part, parts, random, found, out)')]}">
    DECLARE_TABLE(table);
    local ulong random[TILE];
    local uint found[TILE];
</%stages:drawing_pipeline>
