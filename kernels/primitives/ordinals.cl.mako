## Ordinals: values as unsigned integers, which order them and show whether they are valid.
##
## Options: kind ("linear" weights, "log" weights, "signed" numbers, or "integer").
${include("runtime/types")}

// An ordinal ranks the valid values from 0, which is NOTHING, and puts every invalid value at or
// above INVALID. So one unsigned maximum both reduces and checks.
% if kind == "log":
#define NOTHING (SIGN | INFINITE)
#define INVALID ((SIGN | INFINITE) - ~NOTHING)
INLINE vbits ordinal(vbits x) { return (x >= SIGN ? ~x : x | SIGN) - ~NOTHING; }
INLINE bits from_ordinal(bits x) { return x + ~NOTHING >= SIGN ? (x + ~NOTHING) ^ SIGN : ~(x + ~NOTHING); }
% elif kind == "integer":
#define NOTHING ((bits)0)
#define INVALID SIGN
INLINE vbits ordinal(vbits x) { return x; }
% else:
#define NOTHING ((bits)0)
#define INVALID INFINITE
% if kind == "linear":
INLINE vbits ordinal(vbits x) { return x == SIGN ? (vbits)0 : x; }
% else:
INLINE vbits ordinal(vbits x) { return x & ~SIGN; }
% endif
% endif

INLINE bool usable(bits maximum) { return ${"maximum != 0 && " * (kind in ("linear", "log"))}maximum < INVALID; }
