## Integers with no bias, by Lemire's (2019) multiplication.
${include("runtime/lanes")}

// A proposal in [0, last]. The few products that would favour some values are not accepted.
INLINE vulong propose_integer(vulong random, vulong last, vlong *accepted)
{
    const ulong word = 0xffffffffUL;
    const vulong range = last + 1, low = random * range;
    const vulong a1 = random >> 32, a0 = random & word, b1 = range >> 32, b0 = range & word;
    const vulong middle = a1 * b0 + (a0 * b0 >> 32);
    const vulong high = a1 * b1 + (middle >> 32) + ((a0 * b1 + (middle & word)) >> 32);
    *accepted = low >= range;
    // The spare value 1 keeps a full range, which has wrapped to 0, from dividing by it.
    if (any_long(low < range)) *accepted = low >= -range % MAX(range, (vulong)1);
    return range == 0 ? random : high;
}
