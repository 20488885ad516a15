## A float32 fma with no branch, by rounding to odd (Boldo and Melquiond 2008).
##
## It is exact unless the product overflows, or it and the result are both below 2^-100.
<%
    width = str(lanes) if lanes > 1 else ""
    floats, ints = "float" + width, "int" + width
%>
// What rounding took from `sum`, which is a + b (Knuth's TwoSum).
INLINE ${floats} error_of_sum(${floats} a, ${floats} b, ${floats} sum)
{
    const ${floats} rest = sum - a;
    return (a - (sum - rest)) + (b - rest);
}

INLINE ${floats} emulated_fma(${floats} a, ${floats} b, ${floats} c)
{
    // Halves of 12 bits have exact products (Dekker 1971).
    const ${floats} a1 = as_${floats}(as_${ints}(a) & -4096), a0 = a - a1;
    const ${floats} b1 = as_${floats}(as_${ints}(b) & -4096), b0 = b - b1;
    const ${floats} product = a * b, below = a1 * b1 - product + a1 * b0 + a0 * b1 + a0 * b0;
    const ${floats} sum = product + c, lost = error_of_sum(product, c, sum);
    const ${floats} rest = lost + below, error = error_of_sum(lost, below, rest);
    const ${ints} odd = (as_${ints}(rest) + ((as_${ints}(rest) ^ as_${ints}(error)) >> 31)) | 1;
    const ${floats} rounded = error != 0 ? as_${floats}(odd) : rest;
    return (rest != 0) & (rest == rest) ? sum + rounded : sum;  // after an overflow, `rest` is NaN
}
