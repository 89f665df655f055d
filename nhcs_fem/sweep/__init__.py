"""Sweeps: solving many queries of one problem, and tabulating their results in a folder.

Read `run` first. It asks `plan` for the queries, hands chunks of them to a `job` in this process or
in others, stores the rows through `folder`, and has `overview` plot them. A sweep that was stopped
resumes from its folder.
"""
