## The state of a row that is being resampled in stages.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%! from clresample._resampling.ess_test import PROGRESS %>
${include("primitives/soft_double")}

// `maximum` is the ordinal of the largest weight, which is 1 to 2 on the scale of the levels, and
// `total` is a soft double. Blocks of `block` neighbours have one weight now, and their totals are
// at `offset` in the row's levels.
${declare.record("Progress", PROGRESS)}
