## The exact sums of a row of weights, as a record in global memory.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%! from clresample._primitives.sums import SUMS %>
${include("primitives/uint128")}

// The sums of the integer weights and of their squares, and the ordinal of the largest weight.
// A filter also notes how many `stages` of resampling follow, and its `status`.
${declare.record("Sums", SUMS)}
