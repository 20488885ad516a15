## Weighted quantiles by radix selection, with no sort.
##
## Each pass sums the integer weights of the values by their next 8 bits, among those that begin with
## the bits found so far. The sums are exact, so no layout or split changes the answer.
##
## Options: kind (of the weights), space (of the values), integers (whether the values are integers).
<%page args="integers: bool = False"/>
${include("primitives/collectives")}
${include("primitives/quantiser")}
${include("runtime/lanes")}
${include("runtime/edges", type="bits")}

#define PASSES sizeof(bits)
#define BINS 257  // the last is for NaN

typedef struct {
    ${space} const bits *values;
    global const bits *weights;  // null for equal weights
    uint n;
    bits maximum;  // the ordinal of the largest weight
} Weighted;

// The quantile is the value at which the weights of those with this prefix first reach `target`.
// It has no padding, which Intel's compiler would copy through the stack.
typedef struct {
    uint128 target;
    ulong prefix, is_nan;
} Selection;

// Bits that order as the values do.
% if integers:
INLINE vbits sortable(vbits x) { return x ^ SIGN; }
INLINE bits unsortable(bits x) { return x ^ SIGN; }
% else:
INLINE vbits sortable(vbits x) { return x >= SIGN ? ~x : x | SIGN; }
INLINE bits unsortable(bits x) { return x >= SIGN ? x ^ SIGN : ~x; }
% endif

INLINE void add_to_bin(local uint128 *bin, ulong weight)
{
% if layout == "cpu":
    *bin = add128(*bin, to_uint128(weight));
% else:
    // There are no 64-bit atomics. Whoever makes a word wrap carries one to the next.
    volatile local uint *words = (volatile local uint *)bin;
    for (uint k = 0; weight; k++) {
        const uint part = weight, before = atomic_add(words + k, part);
        weight = (weight >> 32) + (before + part < before);
    }
% endif
}

// Sums the weights of the values in [begin, end) that start with `prefix`, into a bin for each next digit.
NOINLINE void count_digits(Weighted w, uint begin, uint end, uint pass, bits prefix, local uint128 *bins)
{
    const uint shift = 8 * (PASSES - 1 - pass);
    const Quantiser q = quantiser(w.maximum);
    BARRIER();  // the last bins have been read
    FOR_ITEMS(k, 0, BINS) bins[k] = 0;
    BARRIER();
    FOR_LANES(i, begin, end) {
        const vbits x = ${"load_bits(w.values + i, end - i, 0)" if space == "global" else "w.values[i]"}, leading = sortable(x) >> shift;
        const vmask matches = leading >> 8 == prefix;
        if (!any_real(matches)) continue;
        const vulong weight = w.weights ? quantise(q, load_bits(w.weights + i, end - i, NOTHING)) : (vulong)1;
        const vbits digits = ${"" if integers else "(x & ~SIGN) > INFINITE ? (vbits)256 : "}leading & 255;
% for k, lane in enumerate([".s%x" % k for k in range(lanes)] if lanes > 1 else [""]):
        if (${k} < end - i) add_to_bin(bins + digits${lane}, matches${lane} ? weight${lane} : 0);
% endfor
    }
    BARRIER();
}

// Finds the next digit. The first pass sets the target to ceil(total * (fraction + 1) / 2^64).
INLINE Selection choose_digit(WorkGroup group, Selection s, uint pass, ulong fraction, local uint128 *bins)
{
    const uint begin = split(256, LOCAL_ID, GROUP_SIZE), end = split(256, LOCAL_ID + 1, GROUP_SIZE);
    uint128 own = 0, total;
    if (GROUP_SIZE > 1 || pass == 0) for (uint k = begin; k < end; k++) own = add128(own, bins[k]);
    uint128 before = group_scan128(group, own, &total);
    if (pass == 0) {
        const uint128 low = add128(product128(total.x, fraction), to_uint128(total.x));
        const uint128 high = add128(product128(total.y, fraction), to_uint128(total.y));
        const uint128 target = add128(high, add128(to_uint128(low.y), to_uint128(low.x != 0)));
        s.target = target;
        s.is_nan = bins[256].x | bins[256].y;
    }
    // The digit is the number of bins that end short of the target.
    uint short_of = 0;
    uint128 passed = 0;
    for (uint k = begin; k < end && less128(before = add128(before, bins[k]), s.target); k++)
        short_of++, passed = add128(passed, bins[k]);
    s.target = sub128(s.target, group_sum128(group, passed));
    const uint digit = group_sum(group, short_of);
    s.prefix = s.prefix << 8 | MIN(digit, 255u);
    return s;
}

INLINE bits selected(Selection s) { return s.is_nan ? INFINITE | HIDDEN >> 1 : unsortable((bits)s.prefix); }

// All the passes, in one work-group.
NOINLINE bits whole_quantile(WorkGroup group, Weighted w, ulong fraction, local uint128 *bins)
{
    Selection s = {(uint128)0, 0, false};
    for (uint pass = 0; pass < PASSES; pass++) {
        count_digits(w, 0, w.n, pass, s.prefix, bins);
        s = choose_digit(group, s, pass, fraction, bins);
    }
    return selected(s);
}
