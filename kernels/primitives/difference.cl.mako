## Each element of a row less the one before it.
##
## Options: kind ("signed" floats or "integer").
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("runtime/edges", type="bits")}
${require(real) if kind == "signed" else ""}

<%declare:kernel name="difference" takes="uint n, const bits x[n], bits out[n]">
    const uint begin = chunk_begin(n, chunk, chunks), end = chunk_begin(n, chunk + 1, chunks);
    if (chunk == 0 && LOCAL_ID == 0) out[0] = x[0];
    FOR_LANES(i, MAX(begin, 1u), end) {
        const vbits here = load_bits(x + i, end - i, 0), before = load_bits(x + i - 1, end - i, 0);
% if kind == "integer":
        store_bits(out + i, end - i, here - before);
% else:
        store_bits(out + i, end - i, as_vbits(as_vreal(here) - as_vreal(before)));
% endif
    }
</%declare:kernel>
