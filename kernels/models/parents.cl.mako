## What a step starts from.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("primitives/ordinals")}
${include("primitives/sums_record")}

${declare.struct("Columns", "const real values[], ulong pitch")}
## Any of the three arrays may be null. `complete` says whether resampling leaves equal weights.
${declare.struct("Parents", "Columns particles, const uint ancestors[], const Sums record[], const real log_weights[], uint complete")}

typedef struct {
    global const uint *ancestors;
    global const real *log_weights;
    real maximum;
} Start;

// The ancestors count unless the record says that there was no resampling. Without a record, or after
// a complete resampling, the weights are equal.
INLINE Start start_from(global const Sums *record, bool complete, global const uint *ancestors,
                        global const real *log_weights)
{
    const Start from = {
        record && !record->stages ? 0 : ancestors, record && !(complete && record->stages) ? log_weights : 0,
        record ? as_${real}(log_weight_of(record->maximum)) : 0,
    };
    return from;
}
