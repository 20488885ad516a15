## One number for each row of weights: its effective sample size, or the logarithm of its sum.
##
## Parameters: those of team.cl.mako, kind, summary ("ess" or "logsumexp"), answer (a C type).
<%namespace name="stages" file="stages.mako"/>
<%include file="weights.cl.mako"/>
<%include file="moments.cl.mako" args="with_squares=summary == 'ess'"/>

typedef ${answer} answer;

FN answer from_wide(wide x) { return (answer)x.y * 0x1p64f + (answer)x.x; }

FN answer summarise(Row r, global const wide *moments)
{
    wide squares;
    const wide sum = join_moments(moments, r.parts, &squares);
% if summary == "ess":
    const answer total = from_wide(sum) * 0x1p-52f;
    const answer ess = total * total / (from_wide(squares) * 0x1p-51f);
    return CLAMP(ess, (answer)1, (answer)r.n);
% else:
    // The largest weight is exactly 2^52, so log1p keeps what the others add to it.
    const answer others = from_wide(wide_sub(sum, widen(1UL << 52))) * 0x1p-52f;
    return as_${real}(from_key(row_top(r))) + log1p(others);
% endif
}

<%stages:row_pipeline parameters="${['global wide *all_moments, global answer *out']}" scan="1"
    stages="${[('sum_moments', 'sum_part_moments(r, moments)'),
               ('summarise_row', 'if (ITEM == 0) out[row] = summarise(r, moments)')]}">
    global wide *moments = all_moments + row * parts * 2;
</%stages:row_pipeline>
