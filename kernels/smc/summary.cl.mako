## A filter's record of one step, and its weights in linear form, which spares the scheme its exps.
##
## The sums of the weights are exact, so no layout or split changes the decision to resample.
##
## Parameters: those of team.cl.mako, kind = "log".
<%namespace import="*" file="/runtime/defs.mako"/>
<%namespace name="stages" file="/primitives/stages.mako"/>
<%include file="/primitives/weights.cl.mako"/>
<%include file="/primitives/moments.cl.mako" args="keeps_weights=True"/>
<%include file="/adaptive/soft.cl.mako"/>
<%include file="record.cl.mako"/>

// Spreads merge with no cancellation, however far the mean is from 0 (Chan, Golub and LeVeque).
% for name, t in ("Spread", "real"), ("Spreads", "vreal"):
typedef struct {
    ${t} weight, mean, squares;  // the weighted sum of squared deviations
} ${name};

FN ${name} merge_${name.lower()}(${name} a, ${name} b)
{
    const ${t} weight = a.weight + b.weight, gap = b.mean - a.mean;
    const ${t} share = weight > 0 ? b.weight / weight : (${t})0;
    // Moving from the heavier mean keeps a light outlier from rounding it.
    const ${t} mean = a.weight > b.weight ? a.mean + gap * share : b.mean - gap * (weight > 0 ? a.weight / weight : (${t})0);
    const ${name} both = {weight, mean, a.squares + b.squares + gap * share * (gap * a.weight)};
    return both;
}

% endfor
// Each lane's share of a tile. Planes are padded, and what has no weight may hold anything.
FN Spreads spread_tile(Row r, uint first, global const real *weights, global const real *plane)
{
    const uint end = first + tile_length(r.n, first);
    Spreads s = {0, 0, 0};
    FOR_LANES(i, first, end) {
        const vreal w = LOAD(global, real, weights + i);
        s.weight += w;
        s.mean += w > 0 ? w * LOAD(global, real, plane + i) : (vreal)0;
    }
    s.mean = s.weight > 0 ? s.mean / s.weight : (vreal)0;
    FOR_LANES(i, first, end) {
        const vreal w = LOAD(global, real, weights + i), gap = LOAD(global, real, plane + i) - s.mean;
        s.squares += w > 0 ? w * gap * gap : (vreal)0;
    }
    return s;
}

// The result is right in work-item 0.
FN Spread team_spread(Spreads own, local Spread *slots)
{
% if layout == "gpu":
    const Spread s = {own.weight, own.mean, own.squares};
    slots[ITEM] = s;
    for (uint reach = GROUP / 2; reach; reach /= 2) {
        SYNC();
        if (ITEM < reach) slots[ITEM] = merge_spread(slots[ITEM], slots[ITEM + reach]);
    }
    SYNC();
    return slots[ITEM];
% else:
    real fields[3][LANES];
    STORE(private, real, fields[0], own.weight);
    STORE(private, real, fields[1], own.mean);
    STORE(private, real, fields[2], own.squares);
    Spread all = {0, 0, 0};
    for (uint k = 0; k < LANES; k++) {
        const Spread s = {fields[0][k], fields[1][k], fields[2][k]};
        all = merge_spread(all, s);
    }
    return all;
% endif
}

APART void spread_part(Row r, global const real *weights, global const real *planes, ulong pitch, uint columns,
                       local Spread *slots, global Spread *spreads)
{
    for (uint c = 0; c < columns; c++) {
        Spreads own = {0, 0, 0};
        FOR_TILES(first, r) own = merge_spreads(own, spread_tile(r, first, weights, planes + c * pitch));
        const Spread all = team_spread(own, slots);
        if (ITEM == 0) spreads[c * r.parts + r.part] = all;
    }
}

APART void write_record(Row r, global const wide *moments, soft need, uint columns,
                        global const Spread *spreads, global Record *record)
{
    if (ITEM == 0) {
        wide squares;
        const wide total = join_moments(moments, r.parts, &squares);
        const soft sum = wide_to_soft(total, -52);
        const bits top = row_top(r);
        record->stages = usable(top) && soft_times(sum, sum) < soft_times(need, wide_to_soft(squares, -51));
        record->fault = usable(top) ? 0 : top ? 2 : 1;
        record->top = from_key(top);
        record->total = total;
        record->squares = squares;
    }
    global real *out = (global real *)(record + 1);
    FOR_ITEMS(c, 0, columns) {
        Spread all = {0, 0, 0};
        for (uint k = 0; k < r.parts; k++) all = merge_spread(all, spreads[c * r.parts + k]);
        out[2 * c] = all.mean;
        out[2 * c + 1] = all.weight > 0 ? all.squares / all.weight : 0;
    }
}

## A work-item reads back only the weights that it wrote.
<%stages:row_pipeline scan="1" parameters="${[
    'global real *linear, global const real *planes, ulong pitch, uint columns',
    'global wide *moments, global Spread *spreads, ulong need, global Record *record']}" stages="${[
    ('weigh', '''sum_part_moments(r, moments, linear);
    spread_part(r, linear, planes, pitch, columns, slots, spreads)'''),
    ('record_row', 'write_record(r, moments, need, columns, spreads, record)')]}">
    local Spread slots[GROUP];
</%stages:row_pipeline>
