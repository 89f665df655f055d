"""Assembly and linear solvers on compiled kernels, and the bridges to scikit-fem."""
