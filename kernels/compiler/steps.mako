## Each runs the body for whichever snippet starts, or moves, the particles of the Move `m`, and gives it that
## one's name.
<%def name="start()">${_either("initial", "initial_proposal", caller.body)}</%def>
<%def name="move()">${_either("transition", "proposal", caller.body)}</%def>

<%def name="_either(plain, guided, body)">
% if guided in model.snippets:
        if (is_observed(m)) { ${capture(body, name=guided).strip()} }
        else
% endif
        { ${capture(body, name=plain).strip()} }
</%def>
