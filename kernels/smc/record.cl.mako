## What is known of a filter's weights at one step. clresample/smc/_summary.py reads the same fields.

typedef struct {
    uint stages;  // of resampling. It comes first, so that a record serves as a scheme's gate.
    uint fault;   // 1 if all the weights are zero, and 2 if one is NaN or infinite
    ulong top;    // the bits of the largest log-weight
    ulong2 total, squares;  // of the integer weights
} Record;  // The mean and the variance of each plane of the particles follow.
