## Values as unsigned keys, which order them and show whether they are valid.
##
## Parameters: kind ("linear" weights, "log" weights, "signed" numbers, or "integer").

// A key orders the valid values from 0, which is NOTHING, and puts every invalid value at or
// above INVALID. So one unsigned maximum both reduces and checks.
% if kind == "log":
#define NOTHING (SIGN | INFINITE)
#define INVALID ((SIGN | INFINITE) - ~NOTHING)
FN vbits order_key(vbits x) { return (x >= SIGN ? ~x : x | SIGN) - ~NOTHING; }
FN bits from_key(bits key) { return key + ~NOTHING >= SIGN ? (key + ~NOTHING) ^ SIGN : ~(key + ~NOTHING); }
% elif kind == "integer":
#define NOTHING ((bits)0)
#define INVALID SIGN
FN vbits order_key(vbits x) { return x; }
% else:
#define NOTHING ((bits)0)
#define INVALID INFINITE
% if kind == "linear":
FN vbits order_key(vbits x) { return x == SIGN ? (vbits)0 : x; }
% else:
FN vbits order_key(vbits x) { return x & ~SIGN; }
% endif
% endif

FN bool usable(bits top) { return ${"top != 0 && " * (kind in ("linear", "log"))}top < INVALID; }
