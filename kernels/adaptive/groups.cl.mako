## The integer weights of a group of `radix` neighbours, and its total.
##
## Each group is quantised by its own largest weight, so a light group is as exact as a heavy one.
## Its sums stay below 2^63.
${include("primitives/soft_double")}

INLINE uint headroom_for(uint radix) { return 33 - clz(radix - 1); }

// Quantises a soft double by `field`, the largest exponent field in its group.
% for name, t in ("member_weight", "ulong"), ("member_weights", "vulong"):
INLINE ${t} ${name}(${t} w, uint field, uint headroom)
{
    const ${t} down = field + headroom - (w >> 52);
    return (down < 64) & (w != 0) ? (w << 11 | 1UL << 63) >> down : (${t})0;
}

% endfor
// The soft double for a sum of such weights.
INLINE soft_double group_total(ulong sum, uint field, uint headroom) { return to_soft(sum, (int)(field + headroom) - 1023 - 63); }

// 2^26 / radix, rounded up.
INLINE uint inverse_of(uint radix) { return ((1u << 26) - 1) / radix + 1; }

// i / radix, for both up to 2^13.
INLINE uint group_of(uint i, uint inverse) { return (ulong)i * inverse >> 26; }
