## A model's snippets as functions of one particle. Those that the compiler has left as the user wrote them
## are defined after the kernels, where they meet none of the library's macros.
##
## Options: model (a Compiled). It needs one lane.
<%! from clresample.smc._compiler.description import RETURNING, written_by %>
${include("compiler/context", early=early)}
${model.declarations}

// What the snippets work out once for a step.
typedef struct {
${model.shared or "    int nothing;"}
} clr_Shared;

% for name, snippet in model.snippets.items():
<%
    arrays = [f"{'' if each == written_by(name) else 'const '}real *{each}" for each in ("x", "previous", "s")]
    takes = ", ".join([*arrays, "global real *drawn"])
%>\
INLINE void clr_share_${name}(const clr_Context *c, clr_Shared *shared)
{
${snippet.once}\
}

% if snippet.scalar is None:
static ${"real" if name in RETURNING else "void"} clr_snippet_${name}(clr_Context *c, ${takes});

% endif
% if snippet.vector is None or not context.get("blocks"):
// It returns a term of the log-weight.
INLINE real clr_one_${name}(clr_Context *c, const clr_Shared *shared, ${takes})
{
% if snippet.scalar is None:
% if model.description.varying:
    c->own = x;
% endif
    for (uint k = 0; k < ${model.draw_sites}; k++) c->counts[k] = 0;
    ${"return " if name in RETURNING else ""}clr_snippet_${name}(c, x, previous, s, drawn);
    return 0;
% else:
    real result[1] = {0};
${snippet.scalar}\
    return result[0];
% endif
}

% endif
% endfor
