"""Inferring which columns hold the trajectory ids and the times, in tables and NetCDF alike.

A column becomes a candidate by its name, its attributes or the look of its values. A candidate is used, with
a note, if the rows are consistent with it. If several fit, or the rows contradict the likeliest, reading
stops with an error that names them.
"""
