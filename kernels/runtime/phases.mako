## Lets the work-groups of a row share the phases of one launch, on PoCL's cpu layout. Elsewhere a row has
## one work-group, and these add no code.
##
## A work-group claims the chunks of a phase that no other has, starting at its home chunk. The one that
## finishes the last chunk does the serial part, and opens the next phase. So none needs another to start or
## to stay: one that has waited too long leaves, and one that comes late catches up.
<%namespace name="declare" file="/runtime/declare.mako"/>
<%! from clresample.smc._filtering.sharing import LINE %>

## Whether the work-groups of a row share a launch on this target.
<%def name="shared()"><% return target.pocl and layout == "cpu" %></%def>

## Defines the struct `Sharing`, and the functions that claim chunks and pass from phase to phase.
<%def name="define()">
## `counters` begins as zeros, and has a cache line for each chunk and two more. It is null if there is one chunk.
${declare.struct("Sharing", "ulong pitch, uint counters[pitch], uint patience")}
% if shared():
#define LINE ${LINE}

typedef struct {
    global uint *open, *finished, *claims;  // the phase that is open, the chunks so far, and each chunk's next phase
    uint patience;                          // how often to look for the next phase
    uint home, chunks;                      // the chunk that this work-group tries first, and their number
    uint phase, tried, taken;  // where this work-group is
} Phases;

INLINE Phases first_phase(Sharing s, uint home, uint chunks)
{
    const Phases p = {s.counters, s.counters + LINE, s.counters + 2 * LINE, s.patience, home, chunks, 0, 0, 0};
    return p;
}

INLINE bool claim_shared(Phases *p, uint *chunk)
{
    while (p->tried < p->chunks && __atomic_load_n(p->open, __ATOMIC_RELAXED) == p->phase) {
        *chunk = (p->home + p->tried++) % p->chunks;
        global uint *claim = p->claims + *chunk * LINE;
        if (__atomic_load_n(claim, __ATOMIC_RELAXED) == p->phase && __sync_bool_compare_and_swap(claim, p->phase, p->phase + 1))
            return ++p->taken;
    }
    return false;
}

INLINE bool claim(Phases *p, uint *chunk) { return p->chunks == 1 ? !p->tried++ : claim_shared(p, chunk); }

// Whether the phase's last chunk was this work-group's. If so, it sees what all the others wrote.
INLINE bool finishes(Phases *p)
{
    return p->chunks == 1 || (p->taken && __atomic_add_fetch(p->finished, p->taken, __ATOMIC_ACQ_REL) == (p->phase + 1) * p->chunks);
}

NOINLINE bool await_phase(global uint *open, uint phase, uint patience)
{
    for (uint looks = 0; __atomic_load_n(open, __ATOMIC_ACQUIRE) < phase; looks++) {
        if (looks == patience) return false;
#ifdef __x86_64__
        __builtin_ia32_pause();
#endif
    }
    return true;
}

// Returns false if the work-group is to leave.
INLINE bool next_phase(Phases *p, bool opens)
{
    p->phase++, p->tried = p->taken = 0;
    if (opens && p->chunks > 1) __atomic_store_n(p->open, p->phase, __ATOMIC_RELEASE);
    return opens || await_phase(p->open, p->phase, p->patience);
}
% endif
</%def>

## Begins a kernel that takes `Sharing sharing`, and `Row weights`.
<%def name="begin()">\
% if shared():
    Phases phases = first_phase(sharing, chunk, chunks);
% else:
    chunks = weights.chunks = 1;  // which the compiler can then know
% endif
</%def>

## Runs the body for each chunk. A `serial` part or an `end` has to follow it.
<%def name="parallel()">\
% if shared():
        while (claim(&phases, &chunk)) {
            weights.chunk = chunk;
${capture(caller.body).strip("\n")}
        }
% else:
${capture(caller.body).strip("\n")}
% endif
</%def>

## Ends a phase. The body runs once, after all the chunks.
<%def name="serial()">\
% if shared():
        {
            const bool opens = finishes(&phases);
            if (opens) {${capture(caller.body)}}
            if (!next_phase(&phases, opens)) return;
        }
% else:
        GLOBAL_BARRIER();
${capture(caller.body).strip("\n")}
% endif
</%def>

## Ends a phase that has no serial part.
<%def name="end()"><%self:serial></%self:serial></%def>
