"""The paper's experiments, with the two methods that it compares itself with: HINTS and DDEC.

Read `__main__.py` first. `training.py` trains each method, `evaluation.py` measures it on held-out
queries, `figures.py` draws the results, and `published.py` holds the paper's own numbers.
"""
