## A model's snippets and its step, as functions of one particle. The verbatim snippets are only declared
## here. They are defined after the kernels, where none of the library's macros can reach them.
##
## It needs one lane. `early` and `together` are as in move_particles.cl.mako.
<%page args="model: CompiledModel, step: Code, in_strips: bool, early: int, together: int"/>
<%! from clresample.smc._compiler.description import RETURNING, written_by %>
${include("compiler/context", early=early, together=together)}
${model.tables}
#define clr_FOR_COLUMNS(k, n) ${'_Pragma("unroll") ' if model.columns <= 64 and target.optimised else ""}for (uint k = 0; k < (n); k++)

// What the snippets' prologues compute, once in a step, for all the particles.
typedef struct {
% for each in model.hoisted:
    ${each.type} ${each.name}[${each.length}];
% endfor
    int never_empty;
} clr_Hoisted;

<%def name="signature(name)">\
INLINE void ${name}(clr_Context *c, const clr_Hoisted *hoisted, real *x, real *previous, real *s, global real *drawn, real *result)\
</%def>
% for name in step.calls:
<% snippet, const = model.snippets[name], {x: "" if x == written_by(name) else "const" for x in ("x", "s")} %>\
INLINE void clr_prologue_${name}(const clr_Context *c, clr_Hoisted *hoisted)
{
${snippet.prologue}\
}

% if snippet.scalar is None:
static ${"real" if name in RETURNING else "void"} clr_snippet_${name}(
    clr_Context *c, ${const["x"]} real *x, const real *previous, ${const["s"]} real *s, global real *drawn);

% endif
% if snippet.vector is None or not in_strips:
${signature(f"clr_particle_{name}")}
{
% if name == "observe":
    for (uint k = 0; k < ${model.description.n_observed}; k++) drawn[k] = NAN;
    c->code_before_observing = c->fault.code;
% endif
% if snippet.scalar is None:
    c->columns = x;
    for (uint k = 0; k < ${model.draw_sites}; k++) c->counts[k] = 0;
    ${"*result = " if name in RETURNING else ""}clr_snippet_${name}(c, x, previous, s, drawn);
% else:
${snippet.scalar}\
% endif
}

% endif
% endfor
INLINE void clr_step_prologue(clr_StepData step, clr_Hoisted *hoisted)
{
    clr_Context context = clr_context_of(step), *c = &context;
${step.prologue}\
}
% if not in_strips:

${signature("clr_particle_step")}
{
${step.scalar}\
}
% endif
