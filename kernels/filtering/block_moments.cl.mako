## The mean and variance of each column of a block filter's particles, under the weights of the column's own block.
##
## A row of the grid is one column of one filter. `weights` has a row for each block of each filter. The results of a filter
## begin `out_pitch` after those of the last.
##
## Options: those of weigh.cl.mako, with space = "global".
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("filtering/weigh")}

${declare.scratch("Moments moments[chunks]")}

<%declare:kernel name="measure" scratch="moments" local="Moments moment_slots[GROUP_SIZE]"
    takes="Row weights, const bits linear[], uint blocks, const uint block_of_column[], uint columns, ulong pitch, const real column[pitch]">
    weights.values = linear + (row / columns * blocks + block_of_column[row % columns]) * weights.n;
    chunk_moments(weights, column, pitch, 1, moment_slots, moments);
</%declare:kernel>

<%declare:kernel name="merge" per="row" scratch="moments" local="Moments moment_slots[GROUP_SIZE]"
    takes="Row weights, uint columns, ulong out_pitch, real out[]">
    write_moments(weights, moments, 1, moment_slots, out + row / columns * out_pitch + row % columns * 2);
</%declare:kernel>
