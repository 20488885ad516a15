## Lets a filter's kernels call a scheme's kernels as functions, once the filter has summed the tiles of weights.
## It serves the schemes with sorted points.

## Includes a scheme's template, and takes its kernels off the list of those that are launched. The body sees two
## of them as Functions: `emit`, and in the list `carry` the one that precedes it, if there is one. Their arguments
## leave out `size` and `ancestors`, which the caller defines.
<%def name="included(scheme)">
<%
    text = include(f"resampling/{scheme}")
    declarations.callees, declarations.kernels = declarations.kernels, {}
    *carry, emit = (
        each._replace(takes=tuple(x for x in each.takes if x.name not in ("size", "ancestors")))
        for name, each in declarations.callees.items() if name in ("carry", "emit")
    )
%>
${text}
${caller.body(carry=carry, emit=emit)}
</%def>

## Calls one of those kernels on the work-group's chunk.
<%def name="call(kernel)" filter="trim" buffered="True">
<% whole = declarations.callees[kernel.name] %>
run_${kernel.name}(row, chunk, chunks, ${", ".join(x.name for x in whole.takes + whole.scratch + whole.local)});
</%def>
