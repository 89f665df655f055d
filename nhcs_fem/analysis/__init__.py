"""One file a way to solve a problem, the bridges to scikit-fem and torch among them."""
