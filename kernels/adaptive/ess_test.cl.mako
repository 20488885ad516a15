## Decides whether a row needs a first stage: whether its effective sample size is below `least_ess`.
##
## The row's total is left at the start of its levels, as the result of one `complete` stage.
##
## Options: summed (whether the sums of the weights are given), kind (if they are not).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("adaptive/ess")}
${include("adaptive/progress")}

% if summed:
${include("primitives/sums_record")}
% else:
${include("primitives/weight_sums")}
${scan.find_maximum("weights")}

<%declare:kernel name="sum_powers" takes="Row weights" scratch="powers">
    sum_chunk_powers(weights, powers);
</%declare:kernel>
% endif

<%declare:kernel name="decide" per="row" scratch="${'' if summed else 'powers'}"
    takes="${'ulong record_size, const uchar records[record_size]' if summed else 'Row weights'}, uint n, ulong least_ess, uint complete,
           Progress progress[1], ulong pitch, soft_double levels[pitch], soft_double ess[1], uint depths[1]">
% if summed:
    global const Sums *sums = (global const Sums *)records;
    const uint128 sum = sums->total, squares = sums->squares;
    const ulong maximum = sums->maximum;
    const bool valid = sums->status == 0;
% else:
    uint128 squares;
    const uint128 sum = join_powers(weights, powers, &squares);
    const ulong maximum = row_maximum(weights);
    const bool valid = usable(maximum);
% endif
    if (LOCAL_ID > 0) return;
    const soft_double total = uint128_to_soft(sum, -52), most = to_soft(n, 0);
    const soft_double found = valid ? initial_ess(total, squares) : 0;
    const Progress start = {maximum, total, n, 0};
    *progress = start;
    *levels = total;
    *depths = valid && found < least_ess;
    *ess = *depths && complete ? most : CLAMP(found, to_soft(1, 0), most);
</%declare:kernel>
