## What every kernel over the rows of an array starts from.
<%include file="/runtime/team.cl.mako"/>
<%include file="wide.cl.mako"/>
<%include file="collectives.cl.mako"/>
<%include file="top.cl.mako"/>
