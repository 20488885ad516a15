## The effective sample size after a stage, and whether the row goes on to another.
##
## The level holds the totals of blocks of `block` particles, of which the last may be short.
##
## Parameters: those of team.cl.mako.
<%namespace import="*" file="/runtime/defs.mako"/>
<%include file="/runtime/team.cl.mako"/>
<%include file="/primitives/wide.cl.mako"/>
<%include file="/primitives/collectives.cl.mako"/>
<%include file="soft.cl.mako"/>

// Over the blocks before the last. On this scale the row's total is below 2^63.
APART void sum_part_squares(Team team, global const soft *level, uint count, int exponent,
                            uint part, uint parts, global wide *partial)
{
    wide squares = 0, total;
    FOR_SHARE(i, count - 1, part, parts) {
        const ulong x = soft_to_fixed(level[i], exponent);
        squares = wide_add(squares, wide_product(x, x));
    }
    team_scan_wide(team, squares, &total);
    if (ITEM == 0) partial[part] = total;
}

FN soft ess_of(soft total, soft last, global const wide *partial, uint parts, uint n, ulong block)
{
    wide sum = 0;
    for (uint k = 0; k < parts; k++) sum = wide_add(sum, partial[k]);
    const soft squares = soft_plus(
        soft_over(wide_to_soft(sum, 2 * (soft_exponent(total) - 61)), to_soft(block, 0)),
        soft_over(soft_times(last, last), to_soft((n - 1) % block + 1, 0)));
    const soft ess = soft_over(soft_times(total, total), squares);
    return block >= n ? to_soft(n, 0) : MIN(ess, to_soft(n, 0));
}

## `need` is 0 at the last stage.
<%call expr="pipeline([
    'global Progress *progress, global const soft *levels, ulong pitch, global soft *ess, global uint *depths',
    'global wide *partials, ulong need, uint stage, uint n, ulong block, ulong offset'], [
    ('sum_squares', '''if (stage < depths[row])
        sum_part_squares(members, level, count, soft_exponent(total), part, parts, partial)'''),
    ('decide_row', '''if (ITEM == 0 && stage < depths[row]) {
        ess[row] = ess_of(total, level[count - 1], partial, parts, n, block);
        depths[row] += ess[row] < need;
        progress[row].block = block;
        progress[row].offset = offset;
    }''')])">
    DECLARE_TEAM(members);
    global const soft *level = levels + row * pitch + offset;
    global wide *partial = partials + row * parts;
    const uint count = (n - 1) / block + 1;
    const soft total = progress[row].total;
</%call>
