## The two steps of each distribution in sample.cl.mako. `raw_NAME` turns the random bits w[] into
## variates x[]; `NAME` returns result k from those and the parameters p, and may set *accepted.
## Each line of `raw_NAME` is a statement, which a CPU runs over a batch of units before the next.

## A C expression for whether the parameter x satisfies the named rule.
<%def name="rule(name, x)" filter="trim" buffered="True">
% if name == "finite":
(as_vbits(${x}) & ~SIGN) < INFINITE
% elif name == "non-negative":
as_vbits(${x}) < INFINITE
% else:
## Below the least concentration, an exponential over it overflows.
((${x} >= ${literal(1e-36 if real == "float" else 1e-300, real)}) & (${x} < (real)INFINITY))${f" | ({x} == 0)" if name == "concentration" else ""}
% endif
</%def>

<%def name="each(function, count)">
    _Pragma("unroll") for (uint k = 0; k < ${count}; k++) x[k] = ${function}(w[k]);
</%def>

<%def name="raw_random(count)">${each("uniform", count)}</%def>
<%def name="random()">return x[k];</%def>

<%def name="raw_exponential(count)">${each("exponential_variate", count)}</%def>
<%def name="exponential()">return x[k];</%def>

## An exponential that is never 0, so that a sum of them can be divided by.
<%def name="raw_spacing(count)">${each("exponential_variate", count)}</%def>
<%def name="spacing()">return MAX(x[k], (vreal)0x1p-60f);</%def>

<%def name="raw_normal(count)">
% for k in range(0, count, 2):
    x[${k}] = normal_radius(w[${k}]);
    point_on_circle(x[${k}], w[${k + 1}], x + ${k}, x + ${k + 1});
% endfor
</%def>
<%def name="normal()">return fma_real(p.b, x[k], p.a);</%def>

<%def name="raw_gamma(count)">
    ${raw_normal(2)}
    x[2] = positive_uniform(w[2]), x[3] = positive_uniform(w[3]);
</%def>
<%def name="gamma()">
    const Gamma g = propose_gamma(p.a, x[k], x[k + 2]);
    *accepted = g.accepted;
    return gamma_value(g) * p.b;
</%def>

<%def name="raw_loggamma(count)">${raw_gamma(count)}</%def>
<%def name="loggamma()">
    const Gamma g = propose_gamma(p.a, x[k], x[k + 2]);
    *accepted = g.accepted;
    return gamma_log(g);
</%def>

<%def name="raw_beta(count)">${raw_gamma(count)}</%def>
<%def name="beta()">
    const Gamma a = propose_gamma(p.a, x[0], x[2]), b = propose_gamma(p.b, x[1], x[3]);
    *accepted = a.accepted & b.accepted;
    return gamma_share(a, b);
</%def>

<%def name="raw_integers(count)">${each("", count)}</%def>
<%def name="integers()">return p.a + propose_integer(x[k], p.b - p.a - (1 - in.endpoint), accepted);</%def>
