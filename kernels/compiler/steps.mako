## Runs the body for whichever snippet moves the particles of the Move `m`, and gives it that one's name.
<%def name="move()">
% for when, plain, guided in ("!m->step.t", "initial", "initial_proposal"), ("m->step.t", "transition", "proposal"):
% if guided in model.snippets:
    if (${when} && is_observed(m)) { ${capture(caller.body, name=guided).strip()} }
    else
% endif
    if (${when}) { ${capture(caller.body, name=plain).strip()} }
% endfor
</%def>
