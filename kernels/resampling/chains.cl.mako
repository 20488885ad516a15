## Metropolis, Megopolis and rejection: each output runs a chain on its own random stream, with no prefix sum.
##
## A unit of the streams is an output. Rows are padded to 16 units, so no vector straddles two.
## An output that finds no particle is left UNSETTLED, and its row is marked for redraw.cl.mako.
## Long chains take several launches. Between those, a chain's place is kept where its ancestor will be.
##
## Options: kind, generator, rule ("metropolis", "megopolis", "rejection").
<%namespace name="declare" file="/runtime/declare.mako"/>
<%namespace import="by_lane" file="/runtime/defs.mako"/>
<%namespace name="units" file="/random/streams.mako"/>
${include("random/streams")}
${include("runtime/lanes")}
${include("runtime/edges", type="uint")}

#define UNSETTLED UINT_MAX

typedef struct {
    ulong row, maximum;  // the maximum is 0 if the row is unusable
    uint n, size, first;
    uint begin, end, steps;  // of this launch, and of the whole chain
} Walk;

// 64 random bits times n. The high word is a particle, and the next 32 bits are uniform again.
INLINE vulong propose(vuint low, vuint high, uint n)
{
    return TO(ulong, high) * n + (TO(ulong, low) * n >> 32);
}

% if rule == "rejection":
${include("primitives/uint128")}
${include("primitives/quantiser")}

#define TRIES 64

// Tries once more in the lanes that are still unsettled.
INLINE vuint try_particle(Quantiser q, vuint found, vuint k, vbits weight, vulong uniform)
{
    const vulong level = high_products(uniform, quantise(q, q.maximum) << 10);
    const vint accepted = TO(int, as_vlong(level) < as_vlong(quantise(q, weight) << 10));
    return accepted & (found == UNSETTLED) ? k : found;
}

INLINE vuint walk(Walk w, global const bits *weights, Streams streams, Stream *stream, bool *exceeded)
{
    const Quantiser q = quantiser(w.maximum);
    vuint found = UNSETTLED;
    for (uint tries = 0; tries < TRIES && any_int(found == UNSETTLED); tries += 2) {
        const Stream before = *stream;
        const Words words = next_words(streams, stream);
        take_back(stream, before, found != UNSETTLED);
        _Pragma("unroll") for (uint m = 0; m < 4; m += 2) {
            const bool own = tries + m == 0 && w.size == w.n;
            const vulong product = propose(words.w[m], words.w[m + 1], own ? 1 : w.n);
            const vuint k = own ? MIN(w.first + LANE_IDS, (vuint)(w.n - 1)) : TO(uint, product >> 32);
            const vbits weight = ${by_lane("bits", "weights[k{}]")};
            const vulong uniform = product << 32 | TO(ulong, words.w[m] * (own ? 1 : w.n));
            found = try_particle(q, found, k, weight, uniform);
            // With a given bound, this is the only pass that sees every weight.
            *exceeded |= own && any_int(TO(int, ordinal(weight) > (bits)w.maximum));
        }
    }
    return found;
}
% else:
typedef struct {
    vuint place;
    vfloat weight;
} Chain;

// One Metropolis step: accepts or rejects the proposed `place`. `uniform` has 31 bits.
INLINE void move(Chain *chain, vuint place, vfloat weight, vuint uniform)
{
    const vint accepted = TO(float, as_vint(uniform)) * 0x1p-31f * chain->weight < weight;
    chain->place = accepted ? place : chain->place;
    chain->weight = accepted ? weight : chain->weight;
}

// What all the chains of a row share at one step: an offset, and 15 bits of the uniform.
// They come from SplitMix64 (Steele, Lea and Flood 2014), by the step's index.
INLINE uint2 shared_step(ulong key, ulong index, uint n)
{
    ulong x = key + index * 0x9e3779b97f4a7c15UL;
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9UL;
    x = (x ^ x >> 27) * 0x94d049bb133111ebUL;
    x ^= x >> 31;
    const ulong product = (x >> 32) * n + ((x & 0xffffffffUL) * n >> 32);
    return (uint2)(product >> 32, (uint)product >> 17);
}

// A CPU runs a row's chains one after another, so it caches PAGE results of `shared_step`.
#define PAGE 256
typedef struct {
    ulong key;
% if layout == "cpu":
    ulong first;
    uint offsets[PAGE], bits[PAGE];
% endif
} Steps;

// The particle at a chain's place. For Megopolis the place is an offset from the start.
INLINE vuint particle_at(vuint place, uint start, uint n)
{
% if rule == "megopolis":
    place += start;
    place = MIN(place, place - n) + LANE_IDS;
% endif
    return any_int(place >= n) ? place % n : place;
}

// Runs steps w.begin to w.end. Returns the ancestors if the chains end there, and else their places.
// `kept` has the places that the previous launch returned.
INLINE vuint walk(Walk w, global const float *weights, Streams streams, Stream *stream, Steps *steps, global const uint *kept)
{
    const uint start = w.first % w.n;
    Chain chain = {${"start + LANE_IDS" if rule == "metropolis" else "(vuint)0"}, LOAD(global, float, weights + start)};
    if (w.begin) {
        if (w.first < w.size) chain.place = load_uint(kept, w.size - w.first, 0);
        const vuint k = particle_at(chain.place, start, w.n);
        chain.weight = ${by_lane("float", "weights[k{}]")};
        resume_stream(stream, w.begin / ${2 if rule == "metropolis" else 8});
    }
% if rule == "metropolis":
    for (uint step = w.begin; step < w.end; step += 2) {
        const Words words = next_words(streams, stream);
        _Pragma("unroll") for (uint m = 0; m < 2; m++) {
            if (step + m >= w.steps) continue;
            const vulong product = propose(words.w[2 * m], words.w[2 * m + 1], w.n);
            const vuint k = TO(uint, product >> 32);
            move(&chain, k, ${by_lane("float", "weights[k{}]")}, TO(uint, product) >> 1);
        }
    }
% else:
    // A uniform is 16 bits of the chain's own and 15 of the step's, so taken alone it is uniform in all 31.
    for (uint step = w.begin; step < w.end; step += 8) {
        const ulong index = (w.row << 20) + step;
% if layout == "cpu":
        const size_t place = step % PAGE;
        if (steps->first != index - place) {
            steps->first = index - place;
            for (uint k = 0; k < MIN(w.steps - (step - place), (size_t)PAGE); k++) {
                const uint2 shared = shared_step(steps->key, steps->first + k, w.n);
                steps->offsets[k] = shared.x;
                steps->bits[k] = shared.y;
            }
        }
% endif
        const Words words = next_words(streams, stream);
        _Pragma("unroll") for (uint m = 0; m < 8; m++) {
            if (step + m >= w.steps) continue;
% if layout == "cpu":
            const uint offset = steps->offsets[place + m], low = steps->bits[place + m];
% else:
            const uint2 shared = shared_step(steps->key, index + m, w.n);
            const uint offset = shared.x, low = shared.y;
% endif
            const uint ahead = start + offset;
            const vuint own = (m % 2 ? words.w[m / 2] >> 1 : words.w[m / 2] << 15) & 0x7fff8000u;
            move(&chain, offset, LOAD(global, float, weights + MIN(ahead, ahead - w.n)), own | low);
        }
    }
% endif
    if (w.end < w.steps) return chain.place;
    return w.steps == 0 ? (vuint)UNSETTLED : chain.weight > 0 ? particle_at(chain.place, start, w.n) : (vuint)UNSETTLED;
}
% endif

<%
    if rule == "rejection":
        takes = """Streams streams, const bits weights[], ulong bound, uint refused[], uint n, ulong rows,
                   const ulong2 plans[], uint begin, uint end, uint unsettled[], uint size, uint ancestors[]"""
    else:
        takes = """Streams streams, const float weights[], ulong key, uint n, ulong rows,
                   const ulong2 plans[], uint begin, uint end, uint unsettled[], uint size, uint ancestors[]"""
%>
## `plans` are those of chain_plan.cl.mako, or null if every row has the same `bound`. The launch takes
## steps `begin` to `end`, which are multiples of 8.
<%declare:kernel name="chains" takes="${takes}">
    const uint padded = (size + 15) / 16 * 16;
    ulong marked = ULONG_MAX;  // the last row in which this work-item has had a failure
% if rule != "rejection":
    Steps steps;
    steps.key = key;
% if layout == "cpu":
    steps.first = ULONG_MAX;
% endif
% endif
    <%units:each>
        const ulong place = turn * streams.width + column, which = rows == 1 ? place >= padded : place / padded;
        const ulong2 plan = which >= rows ? (ulong2)0 : ${"!plans ? (ulong2)(bound, 0) : plans[which]" if rule == "rejection" else "plans[which]"};
        if (which < rows && (begin == 0 || (plan.x && begin < plan.y))) {
            const Walk w = {which, plan.x, n, size, place - which * padded, begin, MIN(end, (uint)plan.y), plan.y};
            global uint *out = ancestors + which * size + w.first;
            vuint found = MIN(w.first + LANE_IDS, (vuint)(n - 1));
            bool exceeded = false;
% if rule == "rejection":
            if (w.maximum) found = walk(w, weights + which * n, streams, &stream, &exceeded);
            if (exceeded) atomic_or(refused + which, 1);
% else:
            if (w.maximum) found = walk(w, weights + which * (n + 16), streams, &stream, &steps, out);
% endif
            if (w.first < size) store_uint(out, size - w.first, found);
            if (which != marked && (exceeded || any_int((found == UNSETTLED) & (w.first + LANE_IDS < size))))
                atomic_or(unsettled + (marked = which), 1);
        }
    </%units:each>
</%declare:kernel>
