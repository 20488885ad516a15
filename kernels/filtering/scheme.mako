## Lets a filter's kernels call those of a scheme with sorted points, after the sums of the tiles.

## Includes the scheme, and takes its kernels off the list of those that are launched. The body sees them as
## `kernels`, and sees `takes`, `scratch` and `locals`: what they need beyond the filter's own arguments.
<%def name="included()">
<%
    text = include(f"resampling/{scheme}")
    kernels = [declarations.kernels[name] for name in ("carry", "emit") if name in declarations.kernels]
    declarations.kernels.clear()
    own = "size", "ancestors", "weights", "draws"

    def listed(variables):
        return "".join(dict.fromkeys(variables))
%>
${text}
${caller.body(
    kernels=kernels,
    takes=listed(f", {x.type} {x.name}" for each in kernels for x in each.takes if x.name not in own),
    scratch=listed(f", {x.name}" for each in kernels for x in each.scratch),
    locals=listed(f", {x.type} {x.name}[{x.length}]" for each in kernels for x in each.local),
)}
</%def>

## Calls one of those kernels on the work-group's chunk.
<%def name="call(kernel)" filter="trim" buffered="True">
<% names = [x.name for x in kernel.takes + kernel.scratch + kernel.local] %>
run_${kernel.name}(row, chunk, chunks, ${", ".join(names)});
</%def>
