## The parents of a step: the last generation, with its weights and the outcome of its resampling.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/ordinals")}
${include("primitives/sums_record")}

${declare.struct("Columns", "const real values[], ulong pitch")}
## How far apart the arrays of neighbouring filters of a batch are.
${declare.struct("Strides", "ulong generations, ulong record_bytes")}
## Any of the three arrays may be null. `complete` says whether resampling leaves equal weights.
${declare.struct("Parents", """
    Columns particles, const uint ancestors[], const Sums record[], const real log_weights[], uint complete, Strides strides""")}

// Returns the parents of one filter of a batch, which has n particles.
INLINE Parents parents_of(Parents p, ulong row, uint n, uint columns)
{
    const ulong first = row * p.strides.generations;
    const Parents of_row = {
        {p.particles.values + first * columns * p.particles.pitch, p.particles.pitch},
        p.ancestors ? p.ancestors + first * n : 0,
        p.record ? (global const Sums *)((global const uchar *)p.record + row * p.strides.record_bytes) : 0,
        p.log_weights + first * n, p.complete, {0, 0},
    };
    return of_row;
}

// Returns the key of a filter's draws. The filters of a batch are numbered from `member`, which is otherwise 0.
// Their numbers are mixed in by SplitMix64 (Steele, Lea and Flood 2014).
INLINE ulong key_of(ulong key, ulong member, ulong row)
{
    ulong x = key + (member + row) * 0x9e3779b97f4a7c15UL;
    x = (x ^ x >> 30) * 0xbf58476d1ce4e5b9UL;
    x = (x ^ x >> 27) * 0x94d049bb133111ebUL;
    return member ? x ^ x >> 31 : key;
}

// What the offspring take over: their ancestors, and their log-weights with the largest of those. Either may be null.
typedef struct {
    global const uint *ancestors;
    global const real *log_weights;
    real maximum;
} Inheritance;

// Returns what the offspring inherit from a generation.
// The ancestors count unless the record says that there was no resampling. Without a record, after
// a complete resampling, or after the weights have vanished, the weights are equal.
INLINE Inheritance inheritance_of(global const Sums *record, bool complete, global const uint *ancestors,
                        global const real *log_weights)
{
    const Inheritance from = {
        record && !record->stages ? 0 : ancestors, record && !(complete && record->stages) && !record->status ? log_weights : 0,
        record ? as_${real}(log_weight_of(record->maximum)) : 0,
    };
    return from;
}
