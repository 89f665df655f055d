"""What knows nothing of meshes or mathematics: errors, files, kernels, executors and progress."""
