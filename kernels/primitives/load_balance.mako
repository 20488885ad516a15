## The load-balancing search: from cumulative offspring to ancestors, with the work split evenly
## whatever the counts. Picture one sequence of the first tile's particles, then its outputs, then the next
## tile's particles, and so on. Each chunk takes an equal share of that sequence.
<%namespace name="cpu" file="load_balance_cpu.mako"/>
<%namespace name="gpu" file="load_balance_gpu.mako"/>

## Defines `load_balance_chunk` for a struct `type` that has a Row in its field `row`. It calls
##
##   uint offspring_at(type, uint128 sum)
##       the offspring of the particles that make up one of the row's running sums
##
## and the functions that the layout's own file lists. The options are for the gpu layout.
<%def name="load_balancing_search(type, **options)">
${include("primitives/rows")}
${gpu.search(type, **options) if layout == "gpu" else cpu.search(type)}
</%def>
