## The kernels that pipelines over rows begin with. `rows` names their Row argument.
<%namespace name="declare" file="/runtime/declare.mako"/>

## Finds the largest value of each chunk.
<%def name="find_maximum(rows)">
${include("primitives/rows")}
<%declare:kernel name="find_maximum" takes="Row ${rows}">
    find_chunk_maximum(${rows});
</%declare:kernel>
</%def>

## Turns the sum of each tile into the sum of all the tiles before it.
<%def name="carry(rows)">
${include("primitives/rows")}
<%declare:kernel name="carry" per="row" takes="Row ${rows}">
    carry_tiles(${rows}.group, ${rows}.sums, tiles_in(${rows}.n));
</%declare:kernel>
</%def>

## The exact scan of weights.cl.mako, as far as the sum of each tile. A kernel that calls `carry_row`
## has to follow, and is the place for whatever the row needs worked out once.
<%def name="sum_tiles(rows)">
${include("primitives/weights")}
${find_maximum(rows)}
<%declare:kernel name="sum_tiles" takes="Row ${rows}">
    sum_chunk_tiles(${rows});
</%declare:kernel>
</%def>

## As `sum_tiles`, for a pipeline whose kernels always run together. That lets a CPU sum some tiles in the first pass.
<%def name="maximum_and_sums(rows)">
% if shortcuts and kind == "linear":
${include("primitives/weights")}
<%declare:kernel name="find_maximum" takes="Row ${rows}">
    find_maximum_and_sum(${rows});
</%declare:kernel>
<%declare:kernel name="sum_tiles" takes="Row ${rows}">
    sum_other_tiles(${rows});
</%declare:kernel>
% else:
${sum_tiles(rows)}
% endif
</%def>

## The whole exact scan: the sum before each tile, and the row's total.
<%def name="exact_scan(rows)">
${sum_tiles(rows)}
${carry(rows)}
</%def>
