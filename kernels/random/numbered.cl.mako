## Variates for numbered elements, such as particles, one per lane. Each depends on its counter alone.
##
## Four neighbours share a Philox block, and take a word each. Where one word is too few, the next comes
## from the same counter under the next key. strips.cl.mako makes the same variates many at a time.
${include("random/counts")}
${include("random/philox")}
${include("random/variates")}
<% single = real == "float" %>

// A counter's low word has the number of an element, or of its four, in 40 bits, and `label` above that.
typedef struct {
    ulong key, label;
    vulong number, high;
} Counter;

INLINE Block shared_block(Counter c, uint k) { return philox(c.key + k, c.label + (c.number >> 2), c.high); }

// The words of elements 2j and 2j + 1, one of which is this one. The even one's is in the low half.
INLINE vulong pair_of_words(Counter c, uint k)
{
    const Block b = shared_block(c, k);
    return (c.number & 2) != 0 ? b.second : b.first;
}

INLINE vuint word_at(Counter c, uint k)
{
    const vulong pair = pair_of_words(c, k);
    return TO(uint, (c.number & 1) != 0 ? pair >> 32 : pair);
}

INLINE vbits bits_at(Counter c) { return ${"word_at(c, 0)" if single else "join_words(word_at(c, 1), word_at(c, 0))"}; }

INLINE vuint draw_word(Counter c) { return word_at(c, 0); }
INLINE vreal draw_uniform(Counter c) { return uniform(bits_at(c)); }
INLINE vreal draw_exponential(Counter c) { return exponential_variate(bits_at(c)); }

// A standard normal. Elements 2k and 2k + 1 are partners, and take the two normals of one Box-Muller pair.
INLINE vreal draw_normal(Counter c)
{
    const vulong pair = pair_of_words(c, 0);
    vreal first, second;
% if single:
    normal_pair(TO(uint, pair), TO(uint, pair >> 32), &first, &second);
% else:
    normal_pair(pair, pair_of_words(c, 1), &first, &second);
% endif
    return TO(bits, c.number & 1) != 0 ? second : first;
}

% if single:
// One word gives a tail of at least this size with a relative error of 2^-17. A smaller one takes a second word.
#define COARSE_TAIL 0x1p-16f

INLINE vreal coarse_tail(vuint word) { return fma_real(TO(real, as_vint(word)), 0x1p-32f, 0x1p-33f); }

RARE vreal refined_tail(ulong key, ulong label, vulong number, vulong high, vuint word)
{
    const Counter c = {key, label, number, high};
    return magnitude_of(coarse_tail(word)) < COARSE_TAIL ? tail_of(word, word_at(c, 1)) : coarse_tail(word);
}

INLINE vreal tail_from(Counter c, vuint word)
{
    if (__builtin_expect(!any_real(magnitude_of(coarse_tail(word)) < COARSE_TAIL), 1)) return coarse_tail(word);
    return refined_tail(c.key, c.label, c.number, c.high, word);
}

INLINE vreal draw_tail(Counter c) { return tail_from(c, word_at(c, 0)); }
% else:
INLINE vreal draw_tail(Counter c) { return tail_of(word_at(c, 0), word_at(c, 1)); }
% endif

// A gamma variate has a block of its own for each attempt.
INLINE Words attempt_at(Counter c, uint attempt) { return philox_words(c.key + attempt, c.label + c.number, c.high); }

INLINE vreal attempt_normal(Words words)
{
    vreal x, unused;
% if single:
    normal_pair(words.w[0], words.w[1], &x, &unused);
% else:
    // The radius has 53 bits, the angle 34 and the uniform 41.
    normal_pair(join_words(words.w[0], words.w[1]), join_words(words.w[0] & 3, words.w[2]), &x, &unused);
% endif
    return x;
}

INLINE vreal attempt_uniform(Words words)
{
    return positive_uniform(${"words.w[2]" if single else "join_words(words.w[0] >> 2 << 23, words.w[3])"});
}

// The variate, or -1 if it is rejected. A shape that is not valid counts as 0, so that every loop ends.
INLINE vreal attempt_gamma(vreal shape, vreal normal, vreal u)
{
    const Gamma g = propose_gamma((shape > 0) & (shape < (real)INFINITY) ? shape : (vreal)0, normal, u);
    return g.accepted ? gamma_value(g) : (vreal)-1;
}

INLINE vreal draw_gamma(Counter c, vreal shape)
{
    vreal found = -1;
    for (uint attempt = 0; any_real(found < 0); attempt++) {
        const Words words = attempt_at(c, attempt);
        found = found < 0 ? attempt_gamma(shape, attempt_normal(words), attempt_uniform(words)) : found;
    }
    return found;
}
