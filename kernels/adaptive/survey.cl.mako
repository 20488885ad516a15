## Decides whether a row needs a first stage: whether its effective sample size is below `need`.
##
## The row's total is left at the start of its levels, as the result of one `complete` stage.
##
## Parameters: those of team.cl.mako, kind.
<%namespace name="stages" file="/primitives/stages.mako"/>
<%include file="/primitives/weights.cl.mako"/>
<%include file="/primitives/moments.cl.mako"/>
<%include file="soft.cl.mako"/>

APART void decide(Row r, global const wide *moments, soft need, uint complete, global Progress *progress,
                  global soft *levels, global soft *ess, global uint *depth)
{
    wide squares;
    const soft total = wide_to_soft(join_moments(moments, r.parts, &squares), -52), n = to_soft(r.n, 0);
    const bool valid = usable(row_top(r));
    const soft found = valid ? soft_over(soft_times(total, total), wide_to_soft(squares, -51)) : 0;
    const Progress start = {row_top(r), total, r.n, 0};
    *progress = start;
    *levels = total;
    *depth = valid && found < need;
    *ess = *depth && complete ? n : CLAMP(found, to_soft(1, 0), n);
}

<%stages:row_pipeline scan="1" parameters="${[
    'global wide *all_moments, ulong need, uint complete',
    'global Progress *progress, global soft *levels, ulong pitch, global soft *ess, global uint *depths']}"
    stages="${[('sum_moments', 'sum_part_moments(r, moments)'), ('decide_row', '''if (ITEM == 0)
        decide(r, moments, need, complete, progress + row, levels + row * pitch, ess + row, depths + row)''')]}">
    global wide *moments = all_moments + row * parts * 2;
</%stages:row_pipeline>
