"""Sweeps: solving many queries of one problem, and tabulating their results in a folder.

A *query* is one set of values for the problem's parameters, and a *chunk* is a run of consecutive
queries that are solved and stored together.

Read `run` first. It asks `plan` for the queries, hands chunks of them to a `job` in this process or
in others, stores the rows through `folder`, and has `overview` plot them. A sweep that was stopped
resumes from its folder.
"""
