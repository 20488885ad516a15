## Multinomial resampling by independent draws of 64 bits each, in the order drawn.
##
## Parameters: those of team.cl.mako, kind, source.
<%namespace name="stages" file="stages.mako"/>
<%include file="common.cl.mako"/>
<%include file="tabulate.cl.mako"/>

<%stages:table_pipeline parameters="${[]}" stages="${[
    ('emit', 'if (worth_drawing(r, size, out)) draw_part(table, draws, size, part, parts, running, ends, out)'),
]}"/>
