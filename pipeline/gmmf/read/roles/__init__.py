"""Which columns are the ids and the times, in tables and NetCDF alike.

One rule serves both. A name, an attribute or the look of its values makes a column a candidate. A candidate
is used, with a note, if the rows bear it out. Where they bear out several, or speak against the likeliest,
the reading stops and names them.
"""
