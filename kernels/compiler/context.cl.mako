## What a snippet is given for one particle: its time, its data, its draws and a record of its faults.
##
## Options: model (a Compiled), early (how many draws are given). It needs one lane.
<%! from clresample.smc._compiler.faults import KIND_SHIFT, SITE_SHIFT, Kind %>
${include("compiler/functions")}
${include("random/numbered")}

// What all the particles of a step have in common.
typedef struct {
    ulong key;
    int t;
    bool missing;
    global const real *y, *inputs, *small, *large;  // the last two hold the parameters
} clr_Step;

// clresample/smc/_compiler/faults.py lays the code out. It is 0 if there has been no fault.
typedef struct {
    uint code;
    real value;
} clr_Fault;

// A draw's `phase` is its substep, or one of these.
#define clr_STARTING 4095
#define clr_OBSERVING 4096

typedef struct {
    clr_Step step;
    int substep;
    uint phase;
    ulong number;  // of the particle
    clr_Fault fault;
% if early:
    real early[${early}];  // the first of the transition's early draws
% endif
% if model.verbatim and model.description.varying:
    const real *own;  // the particle's states, which its own parameters follow
% endif
% if model.verbatim:
    uint counts[${max(model.draw_sites, 1)}];
% endif
} clr_Context;

#define clr_EARLY(k, draw) (${f"k < {early} ? c->early[k % {early}] : " if early else ""}draw)

INLINE uint clr_kind_of(uint code) { return code >> ${KIND_SHIFT}; }

INLINE void clr_note(clr_Context *c, bool fails, uint code, real value)
{
    const bool first = fails & (clr_kind_of(code) > clr_kind_of(c->fault.code));
    c->fault.code = first ? code : c->fault.code;
    c->fault.value = first ? value : c->fault.value;
}

// A counter has the particle, the phase and the site in its low word, and the count and the time in its high
// one. Sites past the 2,048 that fit there change the key.
INLINE ulong clr_key_at(const clr_Context *c, uint site) { return c->step.key + ((ulong)(site >> 11) << 32); }
INLINE ulong clr_label_at(const clr_Context *c, uint site) { return (ulong)site << 53 | (ulong)c->phase << 40; }
INLINE ulong clr_high_at(const clr_Context *c, uint count) { return (ulong)c->step.t << 32 | count; }

INLINE Counter counter_at(const clr_Context *c, uint site, uint count)
{
    const Counter counter = {clr_key_at(c, site), clr_label_at(c, site), c->number, clr_high_at(c, count)};
    return counter;
}

<% laws = {"word": "", "uniform": "", "exponential": "", "normal": "", "tail": "", "gamma": ", shape"} %>\
% for law, takes in laws.items():
INLINE ${"uint" if law == "word" else "real"} clr_${law}_at(const clr_Context *c, uint site, uint count${takes.replace(" ", " real ")})
{
    return draw_${law}(counter_at(c, site, count)${takes});
}

% endfor
% if model.verbatim:
// The rest is for the user's own text. There the library knows a call by the code of its first rule.
INLINE uint site_of(uint call) { return call % (1u << ${KIND_SHIFT}) >> ${SITE_SHIFT}; }

INLINE uint clr_reserve(clr_Context *c, uint call, uint n) { return (c->counts[site_of(call)] += n) - n; }

INLINE void clr_require(clr_Context *c, uint call, bool holds, real value, uint rule) { clr_note(c, !holds, call + rule, value); }

% for law, takes in laws.items():
INLINE ${"uint" if law == "word" else "real"} clr_draw_${law}(clr_Context *c, uint call, uint count${takes.replace(" ", " real ")})
{
    return clr_${law}_at(c, site_of(call), count${takes});
}

% endfor
#define OVERLOADED INLINE __attribute__((overloadable))
% for type in ["int", "uint", "long", "ulong", "float"] + ["double"] * target.fp64:
<% whole = type not in ("float", "double") %>\
OVERLOADED int clr_index(${type} i, int length, clr_Context *c, uint code)
{
    const bool valid = ${f"(u{type.lstrip('u')})i < length" if whole else "i >= 0 && i < 0x1p31f && (int)i == i && (int)i < length"};
    clr_note(c, !valid, code, i);
    return valid ? (int)i : 0;
}

// OpenCL's own takes only integers.
OVERLOADED ${"u" + type.lstrip("u") if whole else type} clr_abs(${type} x) { return x <= 0 ? 0 - x : x; }

% endfor
INLINE real clr_nan(void) { return NAN; }
% endif
