## Loads and stores for global arrays that may end within a vector, with `left` elements to go.
##
## Options: type.
${include("runtime/types")}

INLINE v${type} load_${type}(global const ${type} *p, uint left, ${type} padding)
{
% if lanes > 1:
    if (__builtin_expect(left < LANES, 0)) {
        ${type} staged[LANES];
        STORE(private, ${type}, staged, (v${type})padding);
        _Pragma("nounroll") for (uint k = 0; k < left; k++) ((volatile ${type} *)staged)[k] = p[k];
        return LOAD(private, ${type}, staged);
    }
% endif
    return LOAD(global, ${type}, p);
}

INLINE void store_${type}(global ${type} *p, uint left, v${type} x)
{
% if lanes > 1:
    if (__builtin_expect(left < LANES, 0)) {
        ${type} staged[LANES];
        STORE(private, ${type}, staged, x);
        _Pragma("nounroll") for (uint k = 0; k < left; k++) p[k] = ((volatile ${type} *)staged)[k];
        return;
    }
% endif
    STORE(global, ${type}, p, x);
}
