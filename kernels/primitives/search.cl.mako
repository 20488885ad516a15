## Binary search.
##
## Options: space and type (of the array).
${include("runtime/types")}

// The first index in [begin, end) of a sorted array that holds more than x, or end.
INLINE uint upper_bound_${space}_${type}(${space} const ${type} *a, uint begin, uint end, ${type} x)
{
    while (begin < end) {
        const uint middle = (begin + end) / 2;
        const bool above = a[middle] > x;
        end = above ? middle : end;
        begin = above ? begin : middle + 1;
    }
    return begin;
}
