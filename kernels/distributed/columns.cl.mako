## Moves particles between a filter's columns and the rows of a message.
<%namespace name="declare" file="/runtime/declare.mako"/>
${include("runtime/types")}

<%declare:kernel name="pack"
    takes="const bits particles[], ulong pitch, uint columns, const uint chosen[], uint count, bits message[]">
    for (uint c = 0; c < columns; c++)
        FOR_CHUNK(k, count, chunk, chunks) message[(ulong)k * columns + c] = particles[c * pitch + chosen[k]];
</%declare:kernel>

// Writes the columns of the candidates (candidates.cl.mako). Column c of foreign particle k is at
// k * down + c * across.
<%declare:kernel name="splice"
    takes="const bits particles[], ulong pitch, uint columns, uint owned, const bits foreign[], uint count,
           uint left, ulong down, ulong across, bits out[], ulong out_pitch">
    for (uint c = 0; c < columns; c++, particles += pitch, foreign += across, out += out_pitch) {
        FOR_CHUNK(i, owned, chunk, chunks) out[left + (size_t)i] = particles[i];
        FOR_CHUNK(k, count, chunk, chunks) out[k < left ? k : k + owned] = foreign[k * down];
    }
</%declare:kernel>
