## One number for each row of weights: its effective sample size, or the logarithm of its sum.
##
## Options: kind, summary ("ess" or "logsumexp"), answer (a C type).
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace name="scan" file="/primitives/scan.mako"/>
${include("primitives/weight_sums", with_squares=summary == "ess")}

typedef ${answer} answer;

INLINE answer from_uint128(uint128 x) { return (answer)x.y * 0x1p64f + (answer)x.x; }

INLINE answer summarise(Row r, global const uint128 *powers)
{
    uint128 squares;
    const uint128 sum = join_powers(r, powers, &squares);
% if summary == "ess":
    const answer total = from_uint128(sum) * 0x1p-52f;
    const answer ess = total * total / (from_uint128(squares) * 0x1p-51f);
    return CLAMP(ess, (answer)1, (answer)r.n);
% else:
    // The largest weight is exactly 2^52, so log1p keeps what the others add to it.
    const answer others = from_uint128(sub128(sum, to_uint128(1UL << 52))) * 0x1p-52f;
    return as_${real}(log_weight_of(row_maximum(r))) + log1p(others);
% endif
}

${scan.find_maximum("weights")}

<%declare:kernel name="sum_powers" takes="Row weights" scratch="powers">
    sum_chunk_powers(weights, powers);
</%declare:kernel>

<%declare:kernel name="write_summary" per="row" takes="Row weights, ${answer} summaries[1]" scratch="powers">
    const answer found = summarise(weights, powers);
    if (LOCAL_ID == 0) *summaries = found;
% if summary == "logsumexp":
    if (row_maximum(weights) == 0 && LOCAL_ID == 0) *summaries = -INFINITY, *weights.status = 0;  // a sum of zeros is valid
% endif
</%declare:kernel>
