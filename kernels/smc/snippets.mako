## A model's snippets as functions. They are declared before the kernels and defined after them, so
## that a snippet meets none of the library's macros, and a stray brace in one is blamed on no other code.
##
## The option `model` is a Translation, from clresample/smc/_translate.py.
<%!
    STATES = "const real *const x, const real *const previous"
    SIGNATURES = {
        "initial": ("void", "real *const x"),
        "initial_proposal": ("real", "real *const x"),
        "transition": ("void", "real *const x, const real *const previous"),
        "proposal": ("real", "real *const x, const real *const previous"),
        "log_likelihood": ("real", STATES),
        "statistics": ("void", f"real *const s, {STATES}"),
        "observe": ("void", f"global real *const y, {STATES}"),
    }
%>
<%def name="heading(name)" filter="trim" buffered="True">
static clr_inline ${SIGNATURES[name][0]} clr_snippet_${name}(clr_Context *clr_context, ${SIGNATURES[name][1]})
</%def>

<%def name="declarations()">
% for name in model.snippets:
${heading(name)};
% endfor
</%def>

<%def name="definitions()">
${model.macros}
#line 1 "preamble"
${model.preamble}
${model.late_macros}
% for name, (variables, text) in model.snippets.items():
#line 1 "parameters"
${heading(name)}
{
    ${variables}
    {
#line 1 "${name}"
${text}
    }${" return clr_nan();" * (SIGNATURES[name][0] == "real")} }
% endfor
</%def>
