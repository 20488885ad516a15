## Ordinals: values as unsigned integers, which order them and show whether they are valid.
##
## Options: kind ("linear" weights, "log" weights, "signed" numbers, or "integer").
${include("runtime/types")}

// An ordinal ranks the valid values from 0, which is NOTHING, and puts every invalid value at or
// above INVALID. So one unsigned maximum both reduces and checks.
#define MINUS_INFINITE (SIGN | INFINITE)
#define INVALID_LOG (MINUS_INFINITE - ~MINUS_INFINITE)
INLINE vbits log_ordinal(vbits x) { return (x >= SIGN ? ~x : x | SIGN) - ~MINUS_INFINITE; }

INLINE bits log_weight_of(bits ordinal)
{
    const bits x = ordinal + ~MINUS_INFINITE;
    return x >= SIGN ? x ^ SIGN : ~x;
}

% if kind == "log":
#define NOTHING MINUS_INFINITE
#define INVALID INVALID_LOG
INLINE vbits ordinal(vbits x) { return log_ordinal(x); }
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

INLINE bool usable(bits maximum) { return ${"maximum != 0 && " if kind in ("linear", "log") else ""}maximum < INVALID; }
