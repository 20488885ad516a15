## Loads and stores for global arrays that may end within a vector, with `left` elements to go.
##
## Options: type.
${include("runtime/types")}

## A masked load or store. With AVX2, it runs `statement` for each 32-byte part of the vector `staged.whole`,
## with the `mask` of the words that lie in the array. Without AVX2, it runs the body instead.
<%def name="masked(value, statement, result)">\
% if target.pocl and lanes >= 8:
#ifdef __AVX2__
        union {
            v${type} whole;
            int8 parts[sizeof(v${type}) / 32];
        } staged = {${value}};
        _Pragma("unroll") for (int k = 0; k < sizeof(staged) / 32; k++) {
            const int8 mask = (int8)(0, 1, 2, 3, 4, 5, 6, 7) + 8 * k < (int)(left * sizeof(${type}) / 4);
            void *part = (void *)((size_t)p + 32 * k);
            ${statement};
        }
        return${result};
#else
${capture(caller.body).strip("\n")}
#endif
% else:
${capture(caller.body).strip("\n")}
% endif
</%def>

INLINE v${type} load_${type}(global const ${type} *p, uint left, ${type} padding)
{
% if lanes > 1:
    if (__builtin_expect(left < LANES, 0)) {
<%self:masked value="(v${type})padding" statement="staged.parts[k] = mask ? as_int8(__builtin_ia32_maskloadd256(part, mask)) : staged.parts[k]" result=" staged.whole">
        ${type} staged[LANES];
        STORE(private, ${type}, staged, (v${type})padding);
        _Pragma("nounroll") for (uint k = 0; k < left; k++) ((volatile ${type} *)staged)[k] = p[k];
        return LOAD(private, ${type}, staged);
</%self:masked>\
    }
% endif
    return LOAD(global, ${type}, p);
}

INLINE void store_${type}(global ${type} *p, uint left, v${type} x)
{
% if lanes > 1:
    if (__builtin_expect(left < LANES, 0)) {
<%self:masked value="x" statement="__builtin_ia32_maskstored256(part, mask, staged.parts[k])" result="">
        ${type} staged[LANES];
        STORE(private, ${type}, staged, x);
        _Pragma("nounroll") for (uint k = 0; k < left; k++) p[k] = ((volatile ${type} *)staged)[k];
        return;
</%self:masked>\
    }
% endif
    STORE(global, ${type}, p, x);
}
